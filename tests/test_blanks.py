"""Marks for a blank, labelled codes, and digits stored as text."""

import csv

import numpy as np
import pyreadstat
import pytest
from adam import WEEKS, adam, assert_same, long, records

import pmm_nb as pmm

MARKS = ["NA", "<NA>", "NaN", "NULL", "(null)", "\\N", "#N/A", "N/A", ".", ".B", "None", " "]


@pytest.fixture
def rows():
    return records()


@pytest.mark.parametrize("mark", MARKS)
def test_a_mark_is_a_blank_in_flags_dtype_visits_and_reasons(rows, mark):
    on = (rows["N"] % 5 > 0) | (rows["AVISITN"] == 2)
    rows["WHY"] = np.where(rows["N"] % 5 == 0, "AE", None)
    blank = rows.assign(ONTRTFL=np.where(on, "Y", None), DTYPE=None, ABLFL=None)
    blank.loc[len(blank)] = blank.iloc[0].mask(blank.columns.str.startswith("AVISIT"))
    marked = blank.astype(object).where(blank.notna(), mark)
    trial = adam(marked, adherent="ONTRTFL", reason="WHY")
    assert_same(trial, adam(rows.assign(ON=on), adherent="ON"))
    assert list(trial.reasons().index) == ["AE", "(none given)"]


@pytest.mark.parametrize("mark", ["NA", "NULL", "#N/A"])
def test_a_mark_is_no_arm(rows, mark):
    padded = rows.assign(TRTP=rows["TRTP"].mask(rows["AVISITN"] == 6, mark))
    assert_same(long(padded), long(rows))
    marked = rows.assign(TRTP=rows["TRTP"].mask(rows["N"] < 20, mark))
    with pytest.raises(pmm.DataError, match=f"where=.*'{mark}' was read as a blank"):
        long(marked)
    assert_same(long(marked, where={"TRTP": ["Placebo", "Active"]}), long(rows.query("N >= 20")))
    assert mark in long(marked, missing={"TRTP": []}).arms


def test_an_untreated_arm_may_be_called_none(rows):
    assert long(rows.replace("Placebo", "None"), reference="None").arms == ("None", "Active")
    with pytest.warns(pmm.PMMWarning, match="'None' was taken as an arm"):
        assert long(rows.replace("Active", "None")).arms == ("Placebo", "None")


@pytest.mark.parametrize(("name", "other"), [("REGION", "X"), ("GROUP2", "Europe")])
def test_na_among_places_is_north_america(rows, name, other):
    rows[name] = np.where(rows["N"] % 3, "NA", other)
    assert set(long(rows, covariates=[name]).covariates[1].levels) == {"NA", other}


def test_a_mark_among_other_categories_is_loud(rows):
    rows["SEX"] = np.array(["F", "M", "NA"])[rows["N"] % 3]
    with pytest.warns(pmm.PMMWarning, match="missing={'SEX': \\['NA'\\]}"):
        long(rows, covariates=["SEX"])
    assert len(long(rows, covariates=["SEX"], missing={"SEX": []}).covariates[1].levels) == 3
    dropped = long(rows, covariates=["SEX"], missing={"SEX": "NA"}, missing_covariates="drop")
    assert_same(dropped, long(rows.query("SEX != 'NA'"), covariates=["SEX"]))


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
@pytest.mark.parametrize("label", ["Missing", "Not done", "Refused"])
@pytest.mark.parametrize("by_path", [True, False])
def test_a_code_labelled_as_missing_is_missing(rows, tmp_path, write, label, by_path):
    lost, path = (rows["N"] % 7 == 0) & (rows["AVISITN"] == 10), tmp_path / "trial"
    coded = rows.assign(AVAL=rows["AVAL"].mask(lost, 77))
    write(coded, str(path), variable_value_labels={"AVAL": {77: label}})
    data = path if by_path else pmm.read(path)
    with pytest.warns(pmm.PMMWarning, match=f"77 \\('{label}'\\) was taken as missing"):
        assert_same(adam(data), adam(rows[~lost]))
    assert_same(long(data, missing={"AVAL": [77]}), long(rows[~lost]))
    assert_same(long(data, missing={"AVAL": []}), long(coded))


def test_a_labelled_code_apart_from_the_scale_is_loud_in_any_language(rows, tmp_path):
    coded = rows.assign(BASE=rows["BASE"].mask(rows["N"] == 3, -1))
    labels = {"BASE": {-1: "Fehlend"}, "AVAL": {float(rows["AVAL"].max()): "Ceiling"}}
    pyreadstat.write_sav(coded, str(tmp_path / "t.sav"), variable_value_labels=labels)
    with pytest.warns(pmm.PMMWarning, match="'BASE', the code -1 \\('Fehlend'\\) lies apart"):
        assert len(long(tmp_path / "t.sav").warnings) == 1


def test_an_outcome_with_a_label_for_every_value_is_its_codes(rows, tmp_path):
    rows = rows.assign(AVAL=rows["AVAL"].round(), BASE=rows["BASE"].round())
    words = {float(value): f"{100 - value}" for value in range(100)}
    labels = {"AVAL": words, "BASE": words}
    pyreadstat.write_sav(rows, str(tmp_path / "t.sav"), variable_value_labels=labels)
    for build in (adam, long):
        assert_same(build(tmp_path / "t.sav"), build(rows))


def test_codes_can_be_stated_for_any_column(rows):
    lost = rows.index % 17 == 0
    coded = rows.assign(AVAL=rows["AVAL"].astype(object).mask(lost, "ND"))
    assert_same(long(coded, missing={"aval": "nd"}), long(rows[~lost]))
    wide = rows.pivot(index=["USUBJID", "TRTP"], columns="AVISIT", values="AVAL").fillna(-9)
    trial = pmm.Trial.from_wide(
        wide.reset_index(), subject="USUBJID", arm="TRTP", reference="Placebo", values=WEEKS,
        missing={"Week 10": ["-9"]},
    )  # fmt: skip
    assert_same(trial, long(rows, baseline=None))
    with pytest.raises(pmm.DataError, match=r"missing=.*Did you mean 'AVAL'"):
        long(rows, missing={"AVALL": 0})


SAVERS = {
    "t.csv": lambda rows, path: rows.to_csv(path, index=False, quoting=csv.QUOTE_NONNUMERIC),
    "t.xlsx": lambda rows, path: rows.to_excel(path, index=False),
    "t.xpt": lambda rows, path: pyreadstat.write_xport(rows, str(path)),
    "t.dta": lambda rows, path: pyreadstat.write_dta(rows, str(path)),
    "t.parquet": lambda rows, path: rows.to_parquet(path),
}


@pytest.mark.parametrize("name", SAVERS)
def test_a_site_stored_as_text_is_a_factor_in_every_format(rows, tmp_path, name):
    rows["SITEID"] = (700 + rows["N"] // 4 % 12).astype(str)
    SAVERS[name](rows, tmp_path / name)
    expected = adam(rows, covariates=["SITEID"], factors=["SITEID"])
    for data in (tmp_path / name, pmm.read(tmp_path / name)):
        assert_same(adam(data, covariates=["SITEID"]), expected)


@pytest.mark.parametrize("name", SAVERS)
def test_an_age_stored_as_text_is_loud(rows, tmp_path, name):
    rows["AGE"] = 30 + rows["N"] % 23
    SAVERS[name](rows.astype({"AGE": str}), tmp_path / name)
    with pytest.warns(pmm.PMMWarning, match="'AGE' holds 23 whole numbers as text.*numeric="):
        adam(tmp_path / name, covariates=["AGE"])
    trial = adam(tmp_path / name, covariates=["AGE"], numeric=["AGE"])
    assert_same(trial, adam(rows, covariates=["AGE"]))


def test_a_site_stored_as_a_number_is_loud(rows):
    rows["SITEID"] = 700 + rows["N"] // 4 % 3
    with pytest.warns(pmm.PMMWarning, match="slope.*factors="):
        adam(rows, covariates=["SITEID"])
    assert adam(rows, covariates=["SITEID"], numeric="SITEID").covariates[1].levels == ()


def test_numbers_with_commas_in_a_character_column_are_no_factor(rows, tmp_path):
    rows["DOSE"] = 1000.5 + rows["N"] % 31 * 7
    pyreadstat.write_xport(rows.assign(DOSE=rows["DOSE"].map("{:,}".format)), str(tmp_path / "t"))
    with pytest.raises(pmm.DataError, match="decimal="):
        adam(tmp_path / "t", covariates=["DOSE"])
    trial = adam(pmm.read(tmp_path / "t", decimal="."), covariates=["DOSE"])
    assert_same(trial, adam(rows, covariates=["DOSE"]))


def test_the_only_negative_value_is_probably_a_code(rows):
    low = rows.assign(AVAL=rows["AVAL"] - rows["AVAL"].min())
    with pytest.warns(pmm.PMMWarning, match=r"missing={'AVAL': \[-9\]}"):
        long(low.assign(AVAL=low["AVAL"].mask(low["N"] < 9, -9)), baseline=None)


def test_a_label_in_full_width_is_the_same_label(tmp_path):
    table = records().assign(USUBJID=lambda t: (1500 + t["N"]).astype(str))
    typed = table.copy()
    typed.loc[0, ["USUBJID", "TRTP"]] = "１５００", "Ｐｌａｃｅｂｏ"
    typed.to_csv(tmp_path / "typed.csv", index=False)
    for data in (typed, tmp_path / "typed.csv"):
        trial = long(data)
        assert_same(trial, long(table))
        assert "'１５００' as '1500'" in " ".join(trial.notes)


@pytest.mark.parametrize("error", ["#DIV/0!", "#REF!", "#NAME?", "inf"])
def test_a_failed_formula_is_not_quietly_a_subject(error):
    table = records()
    table.loc[0, "USUBJID"] = error
    with pytest.warns(pmm.PMMWarning, match="was taken as a subject"):
        long(table)
    assert error in long(table, missing={"USUBJID": []}).subjects
