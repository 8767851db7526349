"""Seeded random trials for the tests."""

import numpy as np
import pandas as pd

import pmm_nb as pmm

METHODS = ["mar", "r2b", "j2r", "pw", "rd", "cr", "cir", "lmcf"]
ROLES = {
    "subject": "id", "arm": "arm", "visit": "week", "reference": "A",
    "value": "y", "baseline": "base", "covariates": ["age", "sex"], "adherent": "on",
}  # fmt: skip


def random_table(seed, arms=2, visits=3, n=80, stop=0.4, gaps=0.1):
    "A long table. A share `stop` of subjects discontinue, and half of those are retrieved."
    rng = np.random.default_rng(seed)
    size = arms * n
    arm = np.arange(size) % arms
    base, age, sex = rng.normal(10, 2, size), rng.normal(50, 9, size), rng.integers(0, 2, size)
    noise = rng.normal(size=(size, 1)) + rng.normal(size=(size, visits))
    y = (0.6 * base + 0.03 * age + 0.5 * sex)[:, None] + noise
    y -= np.outer(arm, np.linspace(1, 1.5, visits))
    stops = rng.random(size) < stop * (1 + 0.5 * np.tanh(noise[:, 0]))
    on = np.arange(visits) < np.where(stops, rng.integers(0, visits, size), visits)[:, None]
    seen = on & (rng.random(on.shape) >= gaps)
    seen[:, -1] |= stops & (rng.random(size) < 0.5)
    reasons = np.array(["AE", "LoE", "Moved"])[np.arange(size) // arms % 3]
    facts = pd.DataFrame(
        {
            "id": [f"S{j:03}" for j in range(size)], "arm": np.array(list("ABCDE"))[arm],
            "base": base, "age": age, "sex": np.array(["F", "M"])[sex],
            "why": np.where(stops, reasons, "Completed"),
        }
    )  # fmt: skip
    table = facts.loc[facts.index.repeat(visits)].reset_index(drop=True)
    weeks = np.tile(4 * np.arange(1, visits + 1), size)
    return table.assign(week=weeks, y=np.where(seen, y, np.nan).ravel(), on=on.ravel())


def build(table, **changes):
    return pmm.Trial.from_long(table, **(ROLES | changes))


def numbers(result):
    "The means and their covariance, flattened."
    return np.concatenate([result.means["estimate"], result.cov.to_numpy().ravel()])
