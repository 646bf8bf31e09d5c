"""Awkward moderators and clusters give the fits of metafor 3.8-1, by rma(method = "ML")."""

from pathlib import Path

import pandas as pd
import pytest

import jaxcopas as jc

CASES = Path(__file__).with_name("inputs") / "cases"


def coefficients(studies):
    fit = jc.random_effects(studies, method="ML")
    return {"theta": fit.theta, **dict(zip(fit.moderator_names, fit.beta, strict=True))}


CODES = {"theta": 0.12484, "setting[2]": 0.59468, "setting[3]": 0.06104}
DOSES = {"theta": -0.01531, "dose[medium]": 0.30048, "dose[high]": 0.65421}
CROSSED = {"theta": 0.49817, "dose": -0.00677, "design[rct]": -0.14915, "dose:design[rct]": 0.00491}


@pytest.mark.parametrize(
    ("name", "options", "expected", "warning"),
    [
        ("codes_as_text.xlsx", {"moderators": ["setting"]}, CODES, None),
        ("interaction.csv", {"moderators": ["dose", "design", "dose:design"]}, CROSSED, None),
        ("interaction.csv", {"moderators": ["Dose * Design"]}, CROSSED, None),
        (
            "category_order.csv",
            {"moderators": ["dose"], "reference": {"dose": "low"}},
            DOSES,
            None,
        ),
        (
            "moderator_with_unit.csv",
            {"moderators": ["female"]},
            {"theta": -0.06227, "female": 0.00903},
            None,
        ),
        (
            "levels_partly_numeric.csv",
            {"moderators": ["sessions"], "categorical": ["sessions"]},
            {"theta": 0.42348, "sessions[2]": -0.06134, "sessions[3+]": -0.17464},
            None,
        ),
        (
            "level_named_na.csv",
            {"moderators": ["region"]},
            {"theta": 0.4241, "region[EU]": -0.2132, "region[NA]": -0.2042},
            "'NA' is taken as a level",
        ),
        (
            "moderator_missing.csv",
            {"moderators": ["age"], "drop_missing": True},
            {"theta": 0.1881, "age": 0.0012},
            "left out 'S03' (row 4), 'S12' (row 13)",
        ),
        (
            "moderator_missing_code.csv",
            {"moderators": ["age"], "drop_missing": True},
            {"theta": -0.53952, "age": 0.0198},
            "(row 11): the moderator 'age' is missing (written as '-999.0')",
        ),
    ],
)
def test_slopes(read, name, options, expected, warning):
    studies = read((CASES / name).read_bytes(), **options)
    assert coefficients(studies) == pytest.approx(expected, abs=6e-5)
    assert [warning in text for text in studies.warnings] == ([True] if warning else [])


@pytest.mark.parametrize("kind", [str, "category"])
def test_codes_in_a_frame(kind):
    frame = pd.read_excel(CASES / "codes_as_text.xlsx").astype({"setting": kind})
    for studies in (
        jc.read_studies(frame, moderators=["setting"]),
        jc.read_studies(frame).with_design(frame[["setting"]]),
    ):
        assert coefficients(studies) == pytest.approx(CODES, abs=6e-5)


def test_a_category_keeps_its_order():
    frame = pd.read_csv(CASES / "category_order.csv")
    frame["dose"] = pd.Categorical(frame["dose"], ["low", "unused", "medium", "high"])
    studies = jc.read_studies(frame, moderators=["dose"])
    assert studies.moderators.names == ("dose[medium]", "dose[high]")
    assert coefficients(studies) == pytest.approx(DOSES, abs=6e-5)


@pytest.mark.parametrize(
    ("name", "theta"), [("cluster_ditto.csv", 0.3095), ("cluster_written_once.csv", 0.263)]
)
def test_clusters_are_filled_down(read, name, theta):
    studies = read((CASES / name).read_bytes(), cluster="study")
    assert studies.cluster.tolist() == [index // 3 for index in range(24)]
    assert studies.labels[:4] == ("Abara 2003",) * 3 + ("Belk 2005",)
    assert len(studies.warnings) == 1 and "given the one above it" in studies.warnings[0]
    assert "The clusters are from 'study': 24 effects in 8 clusters of 3." in studies.reading
    assert coefficients(studies)["theta"] == pytest.approx(theta, abs=6e-5)


def test_a_code_is_warned_of_by_its_rows(read):
    studies = read((CASES / "moderator_missing_code.csv").read_bytes(), moderators=["age"])
    assert "-999 for 'S04' (row 5), -999 for 'S10' (row 11)" in studies.warnings[0]


@pytest.mark.parametrize(
    ("name", "moderator", "message"),
    [
        ("effect_as_moderator.csv", "yi", "'yi' holds the effects"),
        ("level_typo.csv", "design", "both 'parallel' and 'parallel.'"),
        ("levels_partly_numeric.csv", "sessions", r"'3\+' under .* --categorical 'sessions' to"),
        ("moderator_missing.csv", "age", r"'S03' \(row 4\), 'S12' \(row 13\).*--drop-missing"),
    ],
)
def test_refusals(name, moderator, message):
    with pytest.raises(jc.InputError, match=message):
        jc.read_studies(CASES / name, moderators=[moderator])


def test_a_moderator_may_have_the_name_of_a_parameter():
    studies = jc.read_studies(CASES / "moderator_parameter_name.csv", moderators=["N"])
    assert coefficients(studies) == pytest.approx({"theta": 0.26976, "N": 7e-5}, abs=1e-5)
    fit = jc.fit(studies)
    renamed = jc.fit(studies.with_design({"size": studies.moderators.values("N")}))
    assert dict(fit.slopes) == {"N (moderator)": renamed.slopes["size"]}
    assert fit.N == renamed.N >= len(studies)
    assert "Slope of N (moderator)" in str(fit.summary())
