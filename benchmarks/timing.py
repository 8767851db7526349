"""Time pieces of work against each other, on one core."""

from collections.abc import Callable
from statistics import median
from time import perf_counter

from threadpoolctl import threadpool_limits

TURN = 0.1  # seconds


def _turn(work: Callable[[], object]) -> float:
    "The mean time of `work`, repeated until a turn is up."
    start, calls = perf_counter(), 0
    while perf_counter() - start < TURN:
        work()
        calls += 1
    return (perf_counter() - start) / calls


def median_seconds(rounds: int, **pieces: Callable[[], object]) -> dict[str, float]:
    """Each piece's typical time.

    They take turns, and each is set against the first in its own round, so that a machine whose
    speed drifts slows them all alike.
    """
    for work in pieces.values():
        work()  # imports and first-use costs are not what we measure
    with threadpool_limits(1):
        times = [{name: _turn(work) for name, work in pieces.items()} for _ in range(rounds)]
    first = next(iter(pieces))
    unit = median(turn[first] for turn in times)
    return {name: unit * median(turn[name] / turn[first] for turn in times) for name in pieces}
