"""What must hold for any trial, checked on ones that Hypothesis draws, the same in every run."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from trials import METHODS, build, numbers, random_table

import pmm_nb as pmm
from pmm_nb.core.estimate import average
from pmm_nb.core.regression import inverse_root

SEEDS = st.integers(0, 2**16)


def examples(count):
    "The same examples in every run. A trial's seed has no simpler neighbour, so none is shrunk."
    phases = [Phase.explicit, Phase.generate]
    return settings(
        max_examples=count, derandomize=True, database=None, deadline=None, phases=phases
    )


DESIGNS = st.fixed_dictionaries(
    {
        "seed": SEEDS,
        "arms": st.integers(2, 3),
        "visits": st.integers(1, 4),
        "gaps": st.sampled_from([0.1, 0.0]),
    }
)
KINDS = [
    {"seed": seed, "arms": 2 + seed % 2, "visits": [1, 3, 4][seed % 3], "gaps": 0.1 * (seed < 4)}
    for seed in range(6)
]


def for_any_design(test):
    "Run a test on one visit, on gaps and on monotone data, and then on designs drawn at random."
    for design in KINDS:
        test = example(design=design)(test)
    return examples(3)(given(design=DESIGNS)(test))


def everything(trial, **options):
    return np.array([numbers(pmm.fit(trial, method, **options)) for method in METHODS])


@cache
def everything_as_drawn(**design):
    return everything(build(random_table(**design)))


@pytest.mark.parametrize("method", METHODS)
@examples(2)
@given(seed=SEEDS, arms=st.integers(2, 4), week=st.sampled_from([8, 4, 12]))
@example(seed=1, arms=3, week=4)
@example(seed=1, arms=3, week=12)
def test_complete_data_give_each_arms_regression_at_the_pooled_means(method, seed, arms, week):
    table = random_table(seed, arms=arms, stop=0, gaps=0)
    at_visit = table[table["week"] == week]
    lines = [
        smf.ols("I(y - base) ~ base + age + sex", arm).fit() for _, arm in at_visit.groupby("arm")
    ]
    expected = [line.predict(at_visit).mean() for line in lines]
    np.testing.assert_allclose(pmm.fit(build(table), method, week).means["estimate"], expected)


@for_any_design
def test_row_order_and_absent_rows_do_not_matter(design):
    table = random_table(**design)
    shuffled = table.sample(frac=1, random_state=design["seed"])
    needed = shuffled["y"].notna() | shuffled["on"] | (shuffled["week"] == 4)
    np.testing.assert_allclose(
        everything(build(shuffled[needed])), everything_as_drawn(**design), 1e-9
    )


@for_any_design
def test_labels_do_not_matter(design):
    table = random_table(**design)
    relabelled = table.assign(
        id=-table["id"].str[1:].astype(int),
        arm=table["arm"].map({"A": "z", "B": "x", "C": "y"}),
        week="Week " + table["week"].astype(str),
        sex=table["sex"].map({"F": "woman", "M": "man"}),
    )
    found = everything(build(relabelled, reference="z", covariates=["sex", "age"]))
    np.testing.assert_allclose(found, everything_as_drawn(**design), rtol=1e-6, atol=1e-9)


@cache
def as_drawn(scale, **design):
    "Each method's result in the original units, which many changes of units are compared with."
    trial = build(random_table(**design))
    return {method: pmm.fit(trial, method, scale=scale, delta={"B": 0.5}) for method in METHODS}


@pytest.mark.parametrize(("unit", "origin"), [(1e-6, 0), (1e6, 0), (1, 1e6), (-3, 40), (1e-6, 1)])
@pytest.mark.parametrize("scale", ["change", "value"])
@for_any_design
def test_the_outcomes_units_and_origin_do_not_matter(design, unit, origin, scale):
    table = random_table(**design)
    moved = build(table.assign(y=origin + unit * table["y"], base=origin + unit * table["base"]))
    for method, before in as_drawn(scale, **design).items():
        after = pmm.fit(moved, method, scale=scale, delta={"B": 0.5 * unit})
        means = (after.means["estimate"] - origin * (scale == "value")) / unit
        np.testing.assert_allclose(means, before.means["estimate"], rtol=1e-6)
        np.testing.assert_allclose(after.cov / unit**2, before.cov, rtol=1e-5, atol=1e-9)
        better = "lower" if unit > 0 else "higher"
        assert after.tipping("B", better=better).point() / unit == pytest.approx(
            before.tipping("B", better="lower").point(), 1e-5
        )


@pytest.mark.parametrize(("unit", "origin"), [(1e-9, 0), (1e9, 0), (1, 1e8)])
@for_any_design
def test_a_covariates_units_and_origin_do_not_matter(design, unit, origin):
    table = random_table(**design)
    found = everything(build(table.assign(age=origin + unit * table["age"])))
    np.testing.assert_allclose(found, everything_as_drawn(**design), rtol=1e-6, atol=1e-9)


@for_any_design
def test_values_and_changes_long_and_wide_agree(design):
    table = random_table(**design)
    expected = everything_as_drawn(**design)
    changes = build(table.assign(d=table["y"] - table["base"]), value=None, change="d")
    wide = table.pivot(
        index=["id", "arm", "base", "age", "sex"], columns="week", values=["y", "on"]
    )
    wide.columns = [f"{name}{week}" for name, week in wide.columns]
    weeks = sorted(set(table["week"]))
    from_wide = pmm.Trial.from_wide(
        wide.reset_index(), arm="arm", reference="A", baseline="base", covariates=["age", "sex"],
        values=[f"y{week}" for week in weeks], adherent=[f"on{week}" for week in weeks],
    )  # fmt: skip
    np.testing.assert_allclose(everything(changes), expected, rtol=1e-7)
    np.testing.assert_allclose(everything(from_wide), expected, rtol=1e-7)


@examples(10)
@given(seed=SEEDS, lost=st.sets(st.integers(0, 159), max_size=30))
@example(seed=2, lost={1, 3})
def test_a_subject_with_no_follow_up_counts_as_a_dropout(seed, lost):
    table = random_table(seed, stop=0, gaps=0)
    table.loc[table["id"].isin([f"S{j:03}" for j in lost]), "y"] = np.nan
    trial = build(table, adherent=None)
    mar, r2b = (pmm.fit(trial, m, adjust="none").means["estimate"] for m in ("mar", "r2b"))
    in_b = sum(j % 2 for j in lost)
    np.testing.assert_allclose(r2b / mar, [1 - (len(lost) - in_b) / 80, 1 - in_b / 80])


@examples(10)
@given(seed=SEEDS, arms=st.integers(2, 5))
def test_without_covariates_one_visit_gives_the_observed_means(seed, arms):
    table = random_table(seed, arms, visits=1)
    result = pmm.fit(build(table, baseline=None, covariates=[]), "mar")
    by_arm = table.groupby("arm")["y"]
    np.testing.assert_allclose(result.means[["estimate", "se"]], by_arm.agg(["mean", "sem"]))


@for_any_design
def test_compare_gives_what_fit_gives(design):
    table = random_table(**design)
    trial, options = build(table), {"adjust": "conditional", "delta": {"A": -1}, "alpha": 0.1}
    comparison = pmm.compare(trial, **options)
    for method in METHODS:
        pd.testing.assert_frame_equal(
            comparison.effects.loc[method], pmm.fit(trial, method, **options).effects
        )


@for_any_design
def test_nothing_that_the_caller_holds_is_changed_or_can_change_a_result(design):
    table = random_table(**design)
    original = table.copy(deep=True)
    trial = build(table)
    result = pmm.fit(trial, "rd")
    before = numbers(result)
    pd.testing.assert_frame_equal(table, original)
    table.loc[:, ["y", "base", "age"]] = 0.0
    for frame in (result.means, result.cov):
        frame.iloc[:] = 0.0
    np.testing.assert_array_equal(numbers(result), before)
    np.testing.assert_array_equal(numbers(pmm.fit(trial, "rd")), before)
    with pytest.raises(ValueError, match="read-only"):
        trial.values[0, 0] = 1


@pytest.mark.parametrize("count", [1, 3, 40])
@pytest.mark.parametrize("fault", [np.nan, np.inf, -1.0, 1e3])
@examples(5)
@given(seed=SEEDS)
def test_a_bad_matrix_does_not_spoil_the_others_in_its_batch(seed, count, fault):
    x = np.random.default_rng(seed).normal(size=(count, 3, 9))
    matrices = x @ x.swapaxes(1, 2)
    matrices[0, 1, 0] = matrices[0, 0, 1] = matrices[0, 2, 2] = fault
    with np.errstate(all="ignore"):
        root, ok = inverse_root(matrices)
    assert ok.tolist() == [False] + [True] * (count - 1)
    np.testing.assert_allclose((root.swapaxes(1, 2) @ root)[1:], np.linalg.inv(matrices[1:]))


@examples(30)
@given(values=arrays(float, (2, 1, 8), elements=st.floats(1, 10)), constant=st.floats(-5, 5))
def test_arithmetic_gives_the_derivative_with_respect_to_each_weight(values, constant):
    def formula(weights):
        u, v = (average(each, weights) for each in values)
        return (constant - u * v) / (v + 1) - u / 2 + constant * -v - constant

    nudge = 1e-5 * np.eye(8)
    derivative = (formula(1 + nudge).value - formula(1 - nudge).value) / 2e-5
    np.testing.assert_allclose(formula(np.ones((1, 8))).influence[0], derivative, atol=1e-7)
