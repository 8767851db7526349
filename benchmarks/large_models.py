"""The speed targets for many sites, and for simulations with gaps. It fails if one is missed."""

import argparse
import resource
import sys
from collections.abc import Iterator
from functools import partial

import trials
from speed import Figure, first_study, python, random_numbers, ratio, report
from timing import median_seconds

import pmm_nb as pmm


def effects(trial: pmm.Trial, model: pmm.Model) -> object:
    return pmm.fit(trial, "j2r", model=model).effects


def pooled(sites: int) -> partial[object]:
    "A fit of the pooled model, with any site as a main effect."
    model = pmm.Model(by_arm=False, main_effects=["site"] if sites else [])
    return partial(effects, trials.with_sites(sites), model)


def peak_bytes(sites: int) -> int:
    "The peak memory of this process, once it has fitted the pooled model."
    pooled(sites)()
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def main_effects() -> Iterator[Figure]:
    peak = int(python(__file__, "--peak", 100))  # first, for a child's peak starts at its parent's
    seconds = median_seconds(11, none=pooled(0), some=pooled(30), many=pooled(100))
    yield ratio("Pooled: 30 sites as a main effect / none", seconds["some"], seconds["none"])
    yield ratio(
        "Pooled: 100 sites as a main effect / none", seconds["many"], seconds["none"], most=10
    )
    yield Figure("Pooled, 100 sites: the process's peak, in MB", peak / 1e6, "", most=500)


def slopes_by_visit() -> Iterator[Figure]:
    none, some = (partial(effects, trials.with_sites(n), pmm.Model()) for n in (0, 30))
    seconds = median_seconds(7, none=none, some=some)
    yield ratio("The default model: 30 sites / none", seconds["some"], seconds["none"], most=40)


def simulations_with_gaps() -> Iterator[Figure]:
    for method in ("r2b", "j2r", "pw", "rd"):
        scenario = pmm.Scenario.article(method).replace(gaps=0.1)
        study = partial(first_study, scenario, method)
        seconds = median_seconds(3, draw=random_numbers, study=study)
        work = f"10,000 replicates of {method.upper()} with 10% gaps / their random numbers"
        yield ratio(work, seconds["study"], seconds["draw"], most=25)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peak", type=int, metavar="SITES", help="print one fit's peak memory")
    if (sites := parser.parse_args().peak) is not None:
        print(peak_bytes(sites))
        return 0
    return report(main_effects(), slopes_by_visit(), simulations_with_gaps())


if __name__ == "__main__":
    sys.exit(main())
