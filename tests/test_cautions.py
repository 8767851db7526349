"""Tables that are valid, but probably described wrongly."""

import numpy as np
import pandas as pd
import pytest
from trials import build, numbers, random_table

import pmm_nb as pmm

WIDE = {"arm": "arm", "reference": "A", "values": ["y"], "baseline": "base"}


@pytest.fixture
def table():
    return random_table(8)


def test_changes_given_as_values_draw_a_warning(table):
    with pytest.warns(pmm.PMMWarning, match="give it with change="):
        build(table.assign(y=table["y"] - table["base"]))


def test_a_categorical_in_alphabetical_order_keeps_it_with_a_warning(table):
    weeks = pd.Categorical("Week " + table["week"].astype(str), ordered=True)
    with pytest.warns(pmm.PMMWarning, match="names suggest"):
        assert build(table.assign(week=weeks)).visits[0] == "Week 12"
    with pytest.raises(pmm.DataError, match="first to last"):
        build(table, visits={4, 8, 12})


def test_a_long_table_is_not_taken_for_a_wide_one(table):
    for long in (table, table.set_index("id")):
        with pytest.raises(pmm.DataError, match="from_long"):
            pmm.Trial.from_wide(long, **WIDE)
    wide = table.query("week == 12").assign(base=lambda t: t["base"].round())
    for ascending in (True, False):
        ordered = wide.sort_values(["arm", "base"], ascending=ascending)
        assert len(pmm.Trial.from_wide(ordered, **WIDE).subjects) == 160


@pytest.mark.parametrize("start", [lambda base: base.round(2), lambda base: np.nan])
def test_a_visit_at_time_zero_is_set_aside_though_rounded_or_empty(table, start):
    first = table.query("week == 4")
    trial = build(pd.concat([first.assign(week=0, y=start(first["base"])), table]))
    assert "Visit 0" in trial.notes[0] and "set aside" in trial.notes[0]
    np.testing.assert_allclose(
        numbers(pmm.fit(trial, "j2r")), numbers(pmm.fit(build(table), "j2r"))
    )


def test_a_flag_that_leaves_no_dropouts_is_noted(table):
    assert "every method takes them as" in repr(pmm.fit(build(table.assign(on=1)), "j2r"))


def test_a_tiny_trial_draws_a_warning():
    trial = build(random_table(1, visits=1, n=8, stop=0, gaps=0), covariates=[])
    with pytest.warns(pmm.PMMWarning, match="too narrow"):
        pmm.fit(trial, "mar")


def test_columns_and_options_given_in_the_wrong_form_are_refused(table):
    for roles in ({"baseline": ["base"]}, {"arm": table["arm"]}, {"covariates": [["age"]]}):
        with pytest.raises(pmm.DataError, match="column name"):
            build(table, **roles)
    with pytest.raises(pmm.DataError, match="mean 'variance'"):
        pmm.compare(build(table), varience="paper")
