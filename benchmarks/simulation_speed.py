"""10,000 replicates of each of the article's scenarios, against drawing their random numbers."""

import sys
from functools import partial

import numpy as np
from timing import median_seconds

import pmm_nb as pmm

TARGET = 10


def draw() -> None:
    rng = np.random.default_rng(1)
    rng.standard_normal(10_000_000)
    rng.random(8_000_000)


def main() -> int:
    studies = {
        method: partial(
            pmm.simulate, pmm.Scenario.article(method), method, 10_000, seed=1, progress=False
        )
        for method in ("r2b", "j2r", "pw", "rd")
    }
    seconds = median_seconds(5, draw=draw, **studies)
    print(f"10 million normal and 8 million uniform numbers: {seconds['draw']:.2f} s")
    ratios = {method: seconds[method] / seconds["draw"] for method in studies}
    for method, ratio in ratios.items():
        print(f"{method}: {seconds[method]:.2f} s, {ratio:.1f} times (target: at most {TARGET})")
    return int(max(ratios.values()) > TARGET)


if __name__ == "__main__":
    sys.exit(main())
