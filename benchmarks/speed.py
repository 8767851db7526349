"""Every speed target, as a ratio within one run on one core. It fails if one is missed.

Give files to time trials of your own as well. Their columns are guessed as in the app.
"""

import argparse
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from itertools import chain, count, cycle, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import peers
import trials
from files import file_ratios
from plans import plan_seconds
from reports import command_times
from timing import median_seconds

import pmm_nb as pmm
from pmm_nb.simulation import truth


class Figure(NamedTuple):
    work: str
    ratio: float
    detail: str
    least: float = 0
    most: float = np.inf

    @property
    def met(self) -> bool:
        return self.least <= self.ratio <= self.most

    def __str__(self) -> str:
        target = f"at least {self.least:g}" if self.least else f"at most {self.most:g}"
        target = "" if (self.least, self.most) == (0, np.inf) else target
        target += ", MISSED" * (not self.met)
        return f"| {self.work} | {self.ratio:.3g} | {target} | {self.detail} |"


def ratio(work: str, top: float, bottom: float, **target: float) -> Figure:
    times = (f"{s:.3g} s" if s >= 1 else f"{1000 * s:.3g} ms" for s in (top, bottom))
    return Figure(work, top / bottom, " / ".join(times), **target)


def analyses(name: str, trial: pmm.Trial) -> Iterator[Figure]:
    "The targets depend on the trial's shape: that of the small likeness, or of the large."
    shape = len(trial.subjects), len(trial.visits)
    is_small, least = shape == (172, 4), {(172, 4): 30, (1000, 10): 20}.get(shape, 0)
    tip, grid = pmm.fit(trial, "j2r"), np.linspace(-5, 5, 51)
    work = {
        "fit": lambda: pmm.fit(trial, "j2r").effects,
        "gee": peers.gee(trial),
        "compare": lambda: pmm.compare(trial).effects,
        "grid": lambda: tip.tipping(trial.arms[-1], better="lower").p_value(grid, grid[:, None]),
    }
    if is_small:
        imputed = partial(pmm.comparators.conditional_mean, trial, "j2r", pmm.Model(by_arm=False))
        work["jackknife"] = lambda: imputed().effects
    seconds = median_seconds(41 if is_small else 11, **work)
    yield ratio(f"{name}: GEE / `fit`", seconds["gee"], seconds["fit"], least=least)
    if is_small and (gls := peers.gls_seconds(trial)):
        yield ratio(f"{name}: `nlme::gls` / `fit`", gls, seconds["fit"])
    if is_small:
        yield ratio(
            f"{name}: `conditional_mean` / GEE", seconds["jackknife"], seconds["gee"], most=2
        )
    yield ratio(f"{name}: `compare` / `fit`", seconds["compare"], seconds["fit"], most=4)
    yield ratio(f"{name}: 51 by 51 grid / `fit`", seconds["grid"], seconds["fit"], most=1)


def least_squares_means(name: str, trial: pmm.Trial) -> Iterator[Figure]:
    pooled = pmm.Model(by_arm=False)

    def both_tables() -> object:
        primary = pmm.ls_means(trial, pooled, df="kenward-roger")
        return primary.means, primary.effects

    seconds = median_seconds(
        11, fit=lambda: pmm.fit(trial, "mar", model=pooled).effects, tables=both_tables
    )
    work = f"{name}: `ls_means`, Kenward-Roger / a pooled `fit`"
    yield ratio(work, seconds["tables"], seconds["fit"], most=5)


def responders(name: str, trial: pmm.Trial) -> Iterator[Figure]:
    cut = float(np.nanmedian(trial.outcome()[:, -1]))
    seconds = median_seconds(
        11,
        fit=lambda: pmm.fit(trial, "j2r").effects,
        shares=lambda: pmm.responders(trial, "j2r", at_most=cut).effects,
    )
    yield ratio(f"{name}: `responders` / `fit`", seconds["shares"], seconds["fit"], most=3)
    for kind in ("tipping", "delta"):
        panel = getattr(pmm.panels, kind)(trial, at_most=cut)
        # The reference arm's slider moves the tipping point. No delta comes twice.
        deltas = (panel.controls.reach * np.sin(step) / 4 for step in count(1))
        moves = map(partial(setattr, panel.sliders[trial.reference], "value"), deltas)
        seconds = median_seconds(9, redraw=panel.refresh, move=moves.__next__)
        work = f"{name}: the {kind} panel of responders, a move / a redraw"
        yield ratio(work, seconds["move"], seconds["redraw"], most=0.25)


def random_numbers() -> None:
    "Draw what 10,000 trials of 200 subjects at five times need."
    rng = np.random.default_rng(1)
    rng.standard_normal(10_000_000)
    rng.random(8_000_000)


def first_study(scenario: pmm.Scenario, method: str) -> object:
    "A study that must find its true values too, as a scenario's first does."
    truth._population.cache_clear()
    return pmm.simulate(scenario, method, 10_000, seed=1, progress=False)


def simulations() -> Iterator[Figure]:
    methods = "r2b", "j2r", "pw", "rd"
    studies = {m: partial(first_study, pmm.Scenario.article(m), m) for m in methods}
    seconds = median_seconds(5, draw=random_numbers, **studies)
    for method in studies:
        work = f"10,000 replicates of {method.upper()} / their random numbers"
        yield ratio(work, seconds[method], seconds["draw"], most=8)


def python(*arguments: object) -> str:
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def scaling() -> Iterator[Figure]:
    script = Path(__file__).with_name("scaling.py")
    runs = {n: [*map(float, python(script, n).split())] for n in (10**4, 10**5, 10**6)}
    for fewer, more in pairwise(runs):
        (t0, m0, _), (t1, m1, _), name = runs[fewer], runs[more], f"{more:,} / {fewer:,} subjects"
        yield ratio(f"{name}: time", t1, t0, most=12)
        yield Figure(f"{name}: memory", m1 / m0, f"{m1 / 1e6:.0f} MB / {m0 / 1e6:.0f} MB", most=12)
    yield Figure("1,000,000 subjects: the process's peak, in GB", runs[10**6][2] / 1e9, "", most=4)


def imports() -> Iterator[Figure]:
    timed = "from time import perf_counter as now; start = now(); import {}; print(now() - start)"
    runs = [[float(python("-c", timed.format(m))) for m in ("pmm_nb", "pandas")] for _ in range(11)]
    yield ratio("`import pmm_nb` / `import pandas`", *np.median(runs, axis=0), most=1.6)


def commands() -> Iterator[Figure]:
    targets = {"no report": 2.3, "an HTML report": 5}
    for name, seconds, unit in command_times():
        work = f"`analyze` with {name} / `import pandas`"
        yield ratio(work, seconds, unit, most=targets.get(name, np.inf))


def panels() -> Iterator[Figure]:
    for name in ("tipping", "delta"):
        panel = getattr(pmm.panels, name)(pmm.datasets.simulated_award1())
        moves = map(partial(setattr, panel.sliders["High dose"], "value"), cycle([1, 2, 3, 4]))
        seconds = median_seconds(9, redraw=panel.refresh, move=moves.__next__)
        yield ratio(
            f"The {name} panel: a move / a redraw", seconds["move"], seconds["redraw"], most=0.25
        )


def plans() -> Iterator[Figure]:
    yield ratio("A plan of ten endpoints / ten plans of one", *plan_seconds(), most=1)


def report(*parts: Iterator[Figure]) -> int:
    "Print the figures as they come. The exit status is 1 if any misses its target."
    print("| Ratio | Measured | Target | From |\n| --- | --- | --- | --- |")
    met = True
    for figure in chain(*parts):
        print(figure, flush=True)
        met &= figure.met
    return int(not met)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path)
    files = {path.name: trials.from_file(path) for path in parser.parse_args().files}
    chosen = {"Small": trials.small(), "Large": trials.large(), **files}
    fits = [analyses(*each) for each in chosen.items()]
    fits += [least_squares_means(*each) for each in chosen.items()]
    fits += [responders(*each) for each in chosen.items()]
    reading = (
        Figure(work, ratio, detail, most=most) for work, ratio, detail, most in file_ratios()
    )
    return report(
        *fits, simulations(), scaling(), reading, plans(), commands(), imports(), panels()
    )


if __name__ == "__main__":
    sys.exit(main())
