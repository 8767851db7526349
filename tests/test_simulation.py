import io
import tracemalloc
from dataclasses import replace
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
import tqdm.auto
from trials import METHODS

import pmm_nb as pmm
from pmm_nb.simulation import truth
from pmm_nb.simulation.article import published, reproduce

ARTICLE = pmm.Scenario.article("j2r")
MESSY = ARTICLE.replace(gaps=0.1, missing_adherent=0.05, retrieved_share=0.6, errors="heavy")


def test_the_published_values_are_the_articles(reference):
    expected = pd.read_csv(reference / "expected/article_tables.csv")
    expected = expected.set_index(["method", "setting", "estimator", "quantity"])
    expected = expected.rename(index={"no_effect": "no effect"})
    ours = published()
    assert len(ours) == len(expected)
    np.testing.assert_array_equal(ours, expected.loc[ours.index, ours.columns])


def test_the_articles_direct_rows_reproduce():
    ours = reproduce(10_000, estimators=["direct"], progress=False)
    theirs = published().loc[ours.index]
    assert len(ours) == 24
    np.testing.assert_allclose(ours.eval("true + bias"), theirs.eval("true + bias"), 0, 0.015)
    np.testing.assert_allclose(ours[["sd", "se"]], theirs[["sd", "se"]], rtol=0.05)
    np.testing.assert_allclose(ours["coverage"], theirs["coverage"], 0, 0.012)


@pytest.mark.parametrize("gaps", [0, 0.15])
def test_under_strong_dropout_the_default_keeps_the_level_that_the_article_loses(gaps):
    scenario = ARTICLE.replace(n=300, stay=(4, -1), gaps=gaps)
    paper, default = (
        pmm.simulate(scenario, "j2r", 2000, variance, seed=1).summary.loc["E-P"]
        for variance in ("paper", None)
    )
    assert abs(default["coverage"] - 0.95) < 3 * default["coverage_mcse"]
    assert 0.95 - paper["coverage"] > 3 * paper["coverage_mcse"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("variance", ["corrected", "jackknife"])
def test_a_replicate_is_what_fit_gives_for_that_trial(method, variance, monkeypatch):
    options = {"variance": variance, "delta": {"E": 1.0}}
    expected = pmm.fit(MESSY.draw(seed=3), method, **options).effects.iloc[0, :4]
    pair = [MESSY._sample(np.random.default_rng(seed), 1) for seed in (2, 3)]
    names = ("outcome", "covariates", "adherent", "weights")
    both = replace(pair[0], **{n: np.concatenate([getattr(s, n) for s in pair]) for n in names})
    monkeypatch.setattr(pmm.Scenario, "_sample", lambda *_: both)
    found = pmm.simulate(MESSY, method, 2, **options).replicates.loc[(1, "E-P")]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_the_true_values_are_what_a_huge_trial_finds(method):
    scenario = MESSY.replace(deterioration=0.5 * (method == "rd"), errors="normal")
    if method != "rd":
        scenario = scenario.replace(retrieved_share=0)
    delta = {"E": -2, "P": 1}
    true = pmm.simulate(scenario, method, 2, seed=1, delta=delta).summary["true"]
    means = pmm.fit(scenario.with_size(50_000).draw(seed=1), method, delta=delta).means
    assert (abs(means["estimate"] - true[["P", "E"]]) < 3.5 * means["se"]).all()


@pytest.mark.parametrize("options", [{}, {"estimator": "multiple_imputation", "imputations": 3}])
def test_one_seed_gives_the_same_numbers_in_processes_and_on_dask(options):
    from dask.distributed import Client

    study = partial(pmm.simulate, ARTICLE, "pw", 700, seed=5, **options)
    alone = study(n_jobs=1).replicates
    assert alone.equals(study(n_jobs=2).replicates)
    assert not alone.equals(study(seed=6).replicates)
    assert not alone.duplicated().any()
    local = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with Client(**local) as client, joblib.parallel_config(backend="dask"):
        assert alone.equals(study(n_jobs=-1).replicates)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0


def test_memory_does_not_grow_with_the_trials_simulated():
    def peak(replicates):
        tracemalloc.start()
        pmm.simulate(ARTICLE, "j2r", replicates, seed=1)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(2)
    assert peak(4000) < 1.5 * peak(400)


def test_the_progress_bar_counts_the_replicates(monkeypatch):
    screen = io.StringIO()
    at_once = {"file": screen, "delay": 0, "mininterval": 0, "miniters": 1}
    monkeypatch.setattr(tqdm.auto, "tqdm", lambda **given: tqdm.tqdm(**(given | at_once)))
    pmm.simulate(ARTICLE, "mar", 300, progress=False)
    assert screen.getvalue() == ""
    pmm.simulate(ARTICLE, "mar", 300)
    assert "300/300" in screen.getvalue()


@pytest.mark.parametrize("estimator", ["direct", "multiple_imputation"])
def test_failed_replicates_are_counted_and_left_out(estimator):
    with pytest.warns(pmm.PMMWarning, match="of 100 replicates"):
        study = pmm.simulate(
            ARTICLE.replace(retrieved_share=0.2), "rd", 100, seed=1, estimator=estimator
        )
    estimates = study.replicates["estimate"].xs("E-P", level="quantity")
    assert 0 < study.failed == estimates.isna().sum() < 100
    assert study.summary.loc["E-P", "sd"] == pytest.approx(estimates.std())
    with pytest.raises(pmm.EstimationError, match="100 of 100"):
        pmm.simulate(ARTICLE, "rd", 100, estimator=estimator)


def test_the_sample_size_reaches_the_power_and_keeps_the_allocation():
    scenario, options = ARTICLE.replace(n={"P": 50, "E": 100}), {"replicates": 1000, "seed": 1}
    found = pmm.sample_size(scenario, "j2r", power=0.8, **options)
    power = pmm.power_curve(scenario, "j2r", [found.n - 1, found.n], **options).table["power"]
    assert power.iloc[0] < 0.8 <= power.iloc[1] == found.power
    assert found.sizes == {"P": found.n, "E": 2 * found.n}
    with pytest.raises(pmm.EstimationError, match="no size will do"):
        pmm.sample_size(pmm.Scenario.article("j2r", effect=False), "j2r", **options)


@pytest.mark.parametrize(
    ("changes", "word"),
    [
        ({"means": {"P": [0, 1, 2, 3, 4]}}, "two or more"),
        ({"means": {"P": [0, 1], "E": [0, 2]}}, "shape"),
        ({"means": {"P": [0, 1, 2, 3, 4], "E": [1, 2, 3, 4, 5]}}, "at baseline"),
        ({"covariance": np.ones((5, 5)) - np.eye(5)}, "positive definite"),
        ({"n": {"P": 10}}, "no value for arm 'E'"),
        ({"n": 10.5}, "whole number"),
        ({"stay": 0.9}, "stay"),
        ({"gaps": 15}, "probability"),
        ({"errors": "skew"}, "mean 'skewed'"),
        ({"visits": [1, 2]}, "the 4 after baseline"),
        ({"retrieved_share": 0.5, "retrieved_count": 5}, "not both"),
    ],
)
def test_a_bad_scenario_is_refused(changes, word):
    with pytest.raises(pmm.DataError, match=word):
        ARTICLE.replace(**changes)


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"estimator": "zhang"}, "goes with method 'r2b'"),
        ({"estimator": "multiple_imputation", "variance": "paper"}, "'variance'"),
        ({"imputations": 5}, "'imputations'"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"replicates": 1}, "at least 2"),
    ],
)
def test_an_option_that_cannot_apply_is_refused(options, word):
    with pytest.raises(pmm.DataError, match=word):
        pmm.simulate(ARTICLE, "j2r", **options)


def test_a_true_value_does_not_depend_on_the_studies_before_it():
    def true(scenario):
        return pmm.simulate(scenario, "r2b", 2, seed=1).summary["true"].tolist()

    few = ARTICLE.replace(retrieved_count=8, deterioration=0.5)
    scenarios = [few, few.with_size(40), few.replace(stay=(2, -0.3)), few.replace(errors="skewed")]
    scenarios += [few.replace(covariance=2 * np.asarray(few.covariance))]
    in_turn = [true(scenario) for scenario in [*scenarios, few]]
    assert len({tuple(values) for values in in_turn}) == len(scenarios)
    for scenario, values in zip(scenarios, in_turn, strict=False):
        truth._population.cache_clear()
        assert true(scenario) == values
