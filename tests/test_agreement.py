"""Agreement with R's mmrm, the authors' code and an independent implementation."""

import json

import numpy as np
import pandas as pd
import pytest

import pmm_nb as pmm

# The authors' example has four retrieved dropouts on placebo, which rightly draws a warning.
pytestmark = pytest.mark.filterwarnings("ignore:Arm 'Placebo' has 4 retrieved dropouts")

ROLES = {
    "antidepressant.csv": {
        "subject": "PATIENT", "arm": "THERAPY", "visit": "VISIT", "reference": "PLACEBO",
        "change": "CHANGE", "baseline": "BASVAL",
    },
    "fev.csv": {
        "subject": "USUBJID", "arm": "ARMCD", "visit": "AVISIT", "reference": "PBO",
        "value": "FEV1", "baseline": "FEV1_BL",
    },
    "authors_example.csv": {
        "subject": "subject", "arm": "arm", "visit": "visit", "reference": "Placebo",
        "change": "change", "baseline": "baseline",
    },
}  # fmt: skip


def load(reference, name, **more):
    return pmm.Trial.from_long(pd.read_csv(reference / "data" / name), **ROLES[name], **more)


def ours(result, quantities):
    effects = result.effects.rename(index=lambda arm: f"{arm} - {result.trial.reference}")
    return pd.concat([result.means, effects]).loc[list(quantities)]


def test_mmrm_matches_r(reference):
    fits = json.loads((reference / "expected/mmrm.json").read_text())["fits"]
    per_arm = [fit for fit in fits if fit["rows"] != "all"]
    assert len(per_arm) == 8
    for fit in per_arm:
        arm, scale = fit["rows"].split(" == ")[1], "value" if fit["data"] == "fev.csv" else "change"
        model = pmm.Model(reml=fit["method"] == "REML")
        summary = pmm.mmrm(load(reference, fit["data"]), model, scale, variance="paper")
        by_term = summary.coefficients.to_numpy().reshape(2, 4, 2, 2).transpose(0, 3, 2, 1)
        estimate, se = by_term[list(summary.log_likelihood.index).index(arm)].reshape(2, -1)
        np.testing.assert_allclose(estimate, list(fit["coef"].values()), rtol=1e-5)
        np.testing.assert_allclose(se, list(fit["sandwich_se"].values()), rtol=1e-5)
        np.testing.assert_allclose(summary.covariance.xs(arm), fit["sigma"], rtol=1e-5)
        np.testing.assert_allclose(-2 * summary.log_likelihood[arm], fit["minus_2_loglik"], 1e-5)


def test_estimators_match_an_independent_implementation(reference):
    expected = pd.read_csv(reference / "expected/direct.csv", dtype={"visit": str})
    assert len(expected)
    for key, rows in expected.groupby(["data", "case", "method", "visit", "adjust"]):
        data, case, method, visit, adjust = key
        trial = load(
            reference, data, covariates=["GENDER"] if "GENDER" in case else [],
            adherent="adherent" if "adherent" in case else None,
        )  # fmt: skip
        delta = {"Placebo": -1, "Low dose": 0.5, "High dose": 2} if "delta" in case else None
        found = ours(pmm.fit(trial, method, visit, adjust, "paper", delta), rows["quantity"])
        columns = ["estimate", "se"]
        np.testing.assert_allclose(found[columns], rows[columns], 0, 1e-6, err_msg=str(key))


def test_estimators_match_the_authors_code(reference):
    expected = pd.read_csv(reference / "expected/authors_code.csv")
    assert len(expected)
    for (method, adjust), rows in expected.groupby(["method", "adjust"]):
        flag = "adherent" if method == "rd" else None
        trial = load(reference, "authors_example.csv", adherent=flag)
        found = ours(pmm.fit(trial, method, adjust=adjust, variance="paper"), rows["quantity"])
        np.testing.assert_allclose(found["estimate"], rows["estimate"], rtol=0, atol=0.002)
        np.testing.assert_allclose(found["se"], rows["se"], rtol=0.01)


def test_tipping_statistics_match_the_authors_code(reference):
    expected = pd.read_csv(reference / "expected/authors_code_tipping.csv")
    trial = load(reference, "authors_example.csv", adherent="adherent")
    tip = pmm.fit(trial, "rd", adjust="none", variance="paper").tipping("High dose")
    deltas = expected["delta_high_dose"], expected["delta_placebo"]
    np.testing.assert_allclose(tip.estimate(*deltas) / tip.se(*deltas), expected["z"], 0, 0.05)


def test_the_antidepressant_trial_end_to_end(reference):
    comparison = pmm.compare(load(reference, "antidepressant.csv"), variance="paper")
    assert list(comparison.skipped) == ["rd"]
    effect = comparison["j2r"].effects.loc["DRUG"]
    assert (effect["estimate"], effect["se"]) == pytest.approx((-2.145, 0.855), abs=5e-4)
    tip = comparison["j2r"].tipping("DRUG")
    assert tip.p_value(tip.point()) == pytest.approx(0.05)
