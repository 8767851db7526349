import numpy as np
import pytest
import statsmodels.formula.api as smf
from trials import build, random_table

import pmm_nb as pmm
from pmm_nb.comparators import mehrotra, multiple_imputation, zhang
from pmm_nb.comparators.rubin import IMPUTED


@pytest.mark.parametrize("method", IMPUTED)
@pytest.mark.parametrize("scale", ["change", "value"])
@pytest.mark.parametrize("gaps", [0, 0.15])
def test_imputation_settles_on_the_direct_estimate(method, scale, gaps):
    trial = build(random_table(2, arms=3, n=500, gaps=gaps))
    options = {"scale": scale, "delta": {"C": 1.5, "A": -1}}
    imputed = multiple_imputation(trial, method, 40, seed=1, burn_in=10, **options)
    direct = pmm.fit(trial, method, **options)
    assert (abs(imputed.means - direct.means)["estimate"] < direct.means["se"] / 2).all()


@pytest.mark.parametrize("method", IMPUTED)
def test_the_completed_data_are_those_behind_the_result(method):
    table = random_table(2)
    imputed = multiple_imputation(build(table), method, 4, scale="value", delta={"B": 2})
    completed = imputed.completed()
    given = completed.merge(table, left_on=["subject", "visit"], right_on=["id", "week"])
    assert given["value"].notna().all() and given["imputed"].equals(given["y"].isna())
    assert given["value"].where(~given["imputed"]).equals(given["y"])
    effects = [
        smf.ols("value ~ arm + base + age + sex", one).fit().params["arm[T.B]"]
        for _, one in completed.query("visit == 12").groupby("imputation")
    ]
    assert np.mean(effects) == pytest.approx(imputed.effects["estimate"]["B"])


@pytest.mark.parametrize("method", IMPUTED)
def test_with_nothing_missing_imputation_is_an_ancova(method):
    table = random_table(2, stop=0, gaps=0)
    ancova = smf.ols("y ~ arm + base + age + sex", table.query("week == 8")).fit()
    effect = multiple_imputation(build(table), method, 2, visit=8).effects.loc["B"]
    expected = [ancova.params["arm[T.B]"], ancova.bse["arm[T.B]"]]
    np.testing.assert_allclose(effect[["estimate", "se"]], expected)


@pytest.mark.parametrize(
    "compare", [lambda t: multiple_imputation(t, "r2b", 5, seed=1), zhang, mehrotra]
)
def test_comparators_follow_the_outcomes_units_and_explain_a_failure(compare):
    table = random_table(2)
    moved = table.assign(y=1e6 + 1e3 * table["y"], base=1e6 + 1e3 * table["base"])
    np.testing.assert_allclose(compare(build(moved)).means / 1e3, compare(build(table)).means, 1e-6)
    with pytest.raises(pmm.EstimationError, match="arm 'B'"):
        compare(build(table[(table["arm"] == "A") | (table["week"] != 8)]))
