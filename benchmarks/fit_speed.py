"""One J2R fit, against statsmodels' GEE (unstructured) fitting each arm of the same trial.

Usage: python benchmarks/fit_speed.py [antidepressant.csv]

The file is the antidepressant trial that ships with R's rbmi.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from timing import median_seconds

import pmm_nb as pmm

TARGET = 30
DEFAULT = Path(__file__).resolve().parents[2] / "shared/data/antidepressant.csv"


def gee_inputs(arm: pd.DataFrame) -> dict[str, object]:
    "One arm's arrays, with an intercept and a baseline slope for each visit."
    time, visits = pd.factorize(arm["VISIT"], sort=True)
    indicators = np.eye(len(visits))[time]
    exog = np.hstack([indicators, indicators * arm[["BASVAL"]].to_numpy()])
    groups = arm["PATIENT"].to_numpy()
    return {"endog": arm["CHANGE"].to_numpy(float), "exog": exog, "groups": groups, "time": time}


def main(path: Path) -> int:
    if not path.exists():
        print(__doc__, file=sys.stderr)
        return 2
    data = pd.read_csv(path)
    trial = pmm.Trial.from_long(
        data, subject="PATIENT", arm="THERAPY", visit="VISIT", reference="PLACEBO",
        change="CHANGE", baseline="BASVAL",
    )  # fmt: skip
    arms = [gee_inputs(arm) for _, arm in data.groupby("THERAPY")]
    seconds = median_seconds(
        21,
        gee=lambda: [sm.GEE(**a, cov_struct=sm.cov_struct.Unstructured()).fit() for a in arms],
        fit=lambda: pmm.fit(trial, "j2r").effects,
    )
    ratio = seconds["gee"] / seconds["fit"]
    print(f"GEE, both arms: {1000 * seconds['gee']:.0f} ms")
    print(f"pmm.fit, J2R, default variance: {1000 * seconds['fit']:.2f} ms")
    print(f"{ratio:.0f} times as fast (target: at least {TARGET})")
    return int(ratio < TARGET)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]) if len(sys.argv) > 1 else DEFAULT))
