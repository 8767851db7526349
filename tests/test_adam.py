import re

import numpy as np
import pandas as pd
import pytest
from adam import adam, assert_same, records
from trials import build, numbers, random_table

import pmm_nb as pmm


@pytest.fixture
def plain():
    return random_table(3)


@pytest.fixture
def bds(plain):
    names = {"id": "USUBJID", "arm": "TRTP", "y": "AVAL", "base": "BASE", "week": "AVISITN"}
    rows = plain.rename(columns=names).assign(
        AVISIT=plain["week"].map({4: "Soon", 8: "Midway", 12: "Week 12 / End of Treatment"}),
        PARAMCD="SCORE", ANL01FL="Y", DTYPE="", ABLFL="",
    )  # fmt: skip
    seen, first = rows.dropna(), rows.groupby("USUBJID").head(1)
    clutter = [
        first.assign(AVISIT="Baseline", AVISITN=0, AVAL=first["BASE"], BASE=np.nan, ABLFL="Y"),
        first.head(7).assign(AVISIT="Screening", AVISITN=-1, AVAL=5.0, BASE=np.nan),
        rows[rows["AVAL"].isna()].assign(AVAL=1.0, DTYPE="LOCF"),
        seen.head(11).assign(AVISIT="End of Treatment", AVISITN=99),
        seen.head(5).assign(AVISIT="Unscheduled 2.01", AVISITN=8.01),
        seen.head(3).assign(AVISIT="", AVISITN=np.nan),
        seen.head(9).assign(AVAL=2.0, ANL01FL=""),
        first.assign(PARAMCD="OTHER", BASE=0.0),
    ]
    return pd.concat([seen, *clutter]).sample(frac=1, random_state=1).drop(columns="on")


@pytest.fixture
def adsl(plain):
    last = plain[plain["week"] == 12].rename(columns={"id": "USUBJID", "arm": "TRT01P"})
    return last[["USUBJID", "TRT01P", "age", "sex"]].assign(DONEFL=np.where(last["on"], "Y", ""))


def rows_set_aside(trial):
    return sum(map(int, re.findall(r"Set aside (\d+) row", " ".join(trial.notes))))


def test_only_observed_analysis_records_are_kept_and_the_rest_are_counted(plain, bds):
    original = bds.copy()
    trial = pmm.Trial.from_adam(bds, "A", "score", covariates=["age", "sex"])
    expected = build(plain, adherent=None)
    np.testing.assert_allclose(numbers(pmm.fit(trial, "j2r")), numbers(pmm.fit(expected, "j2r")))
    assert trial.visits == ("Soon", "Midway", "Week 12 / End of Treatment")
    assert rows_set_aside(trial) + plain["y"].count() == len(bds)
    assert f"LOCF: {plain['y'].isna().sum()}" in " ".join(trial.notes)
    pd.testing.assert_frame_equal(bds, original)


def test_a_subject_with_only_a_baseline_row_stays_in(plain, bds):
    trial = pmm.Trial.from_adam(bds.query("USUBJID != 'S000' or ABLFL == 'Y'"), "A", "SCORE")
    assert trial.subjects[0] == "S000" and np.isnan(trial.values[0]).all()
    assert trial.covariates[0].values[0] == plain["base"][0]


def test_adsl_gives_covariates_the_flag_and_the_population(plain, bds, adsl):
    adsl["FASFL"] = np.where(adsl["USUBJID"] > "S009", "Y", "N")
    bds = bds.drop(columns=["age", "sex", "TRTP"])
    trial = pmm.Trial.from_adam(bds, "A", "SCORE", adsl, "FASFL", ["age", "sex"], "DONEFL")
    expected = build(plain[plain["id"] > "S009"])
    np.testing.assert_allclose(numbers(pmm.fit(trial, "rd")), numbers(pmm.fit(expected, "rd")))
    assert rows_set_aside(trial) + (~np.isnan(trial.values)).sum() == len(bds)


def test_a_subject_with_no_record_is_accounted_for(bds, adsl):
    absent = bds[bds["USUBJID"] != "S001"]
    with pytest.raises(pmm.DataError, match=r"BASE.*S001.*missing_covariates"):
        pmm.Trial.from_adam(absent, "A", "SCORE", adsl)
    trial = pmm.Trial.from_adam(absent, "A", "SCORE", adsl, missing_covariates="mean")
    assert trial.arm_sizes == (80, 80)


def test_listed_visits_overrule_the_names(bds):
    with pytest.warns(pmm.PMMWarning, match="came back at 'Week 12"):
        trial = pmm.Trial.from_adam(bds, "A", "SCORE", visits=["Soon", "Midway"])
    assert trial.visits == ("Soon", "Midway")


def test_an_ambiguous_data_set_is_refused(bds, adsl):
    swapped = adsl.assign(TRT01P=adsl["TRT01P"].mask(adsl["USUBJID"] == "S000", "B"))
    for data, options, words in [
        (bds, {"param": None}, "'OTHER', 'SCORE'.*param="),
        (bds, {"adsl": adsl.iloc[1:]}, "ADSL has no row for.*S000"),
        (bds, {"adsl": pd.concat([adsl, adsl.head(1)])}, "several rows.*S000"),
        (bds, {"adsl": swapped}, "TRT01P and TRTP differ.*S000"),
        (bds.drop(columns="ANL01FL"), {}, "duplicate"),
        (bds.assign(ANL01FL=""), {}, "No record is left"),
        (bds.replace({"AVISITN": {8: 4}}), {}, "one to one"),
        (bds.drop(columns="TRTP"), {}, "arm="),
    ]:
        with pytest.raises(pmm.DataError, match=words):
            pmm.Trial.from_adam(data, "A", **({"param": "SCORE"} | options))


def test_the_cdisc_pilot_joins_alike_from_either_adsl(reference):
    folder = reference / "data/cdisc_pilot"
    alone = pmm.Trial.from_adam(folder / "adqscibc.xpt", reference="Placebo")
    assert (~np.isnan(alone.values)).sum() == 537 and "LOCF: 168" in " ".join(alone.notes)
    assert alone.arms == ("Placebo", "Xanomeline Low Dose", "Xanomeline High Dose")
    first, second = (
        pmm.Trial.from_adam(
            folder / "adqscibc.xpt", "Placebo", None, folder / name, "ITTFL", ["AGE", "SEX"]
        )
        for name in ("adsl.xpt", "adsl.sas7bdat")
    )
    assert len(first.subjects) == 254 and first.notes == second.notes
    assert pmm.compare(first).effects.equals(pmm.compare(second).effects)


@pytest.mark.parametrize("subjects", [40, 127, 128, 129, 32_767, 32_768, 32_769])
def test_a_file_is_its_table_however_few_bytes_number_its_subjects(tmp_path, subjects):
    "A file's columns are held as 8, 16 or 32 bits, and a sum or a product could overflow those."
    table = records(subjects).assign(ANL01FL="Y", DTYPE="")
    table["USUBJID"] = [f"P{k:05}" for k in table["N"]]
    copies = table[table["N"] % 7 == 0].assign(DTYPE="AVERAGE")  # found by their subject and visit
    table = pd.concat([table, copies], ignore_index=True)
    table.to_csv(tmp_path / "trial.csv", index=False)
    ours, theirs = adam(tmp_path / "trial.csv", covariates=["N"]), adam(table, covariates=["N"])
    assert_same(ours, theirs)
    assert ours.notes == theirs.notes and len(ours.subjects) == subjects
