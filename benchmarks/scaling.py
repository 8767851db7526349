"""One fit's time and memory at a given size, in a process of its own."""

import resource
import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
from timing import median_seconds
from trials import scenario

import pmm_nb as pmm


def trial_of(subjects: int) -> pmm.Trial:
    "Ten visits, with gaps. It is built from arrays, so that no long table swells the process."
    design = scenario(subjects // 2, 10, stay=3.5, gaps=0.06)
    sample, like = design._sample(np.random.default_rng(1), 1), design.with_size(50).draw(1)
    baseline, changes, adherent = sample.covariates[0, 0], sample.outcome[0].T, sample.adherent[0].T
    return replace(
        like, subjects=pd.RangeIndex(subjects), arm_sizes=sample.arm_sizes, changes=changes,
        values=changes + baseline[:, None], adherent=adherent, on_treatment=adherent,
        covariates=(replace(like.covariates[0], values=baseline),),
    )  # fmt: skip


def main(subjects: int) -> None:
    "Print the seconds, the bytes that the fit allocates at its peak, and the process's peak."
    trial = trial_of(subjects)
    seconds = median_seconds(3, fit=lambda: pmm.fit(trial, "j2r").effects)["fit"]
    tracemalloc.start()
    pmm.fit(trial, "j2r")
    unit = 1 if sys.platform == "darwin" else 1024
    process = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    print(seconds, tracemalloc.get_traced_memory()[1], process)


if __name__ == "__main__":
    main(int(sys.argv[1]))
