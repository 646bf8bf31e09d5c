"""Workbooks that programs wrote, and Stata's data sets."""

import io
from pathlib import Path

import pandas as pd
import pytest
from workbooks import edited_workbook as workbook

import jaxcopas as jc

CASES = Path(__file__).with_name("inputs") / "cases"
ROWS = [["study", "yi", "sei"], ["A", 0.1, 0.2], ["B", 0.5, 0.3], ["C", 0.2, 0.1]]


@pytest.mark.parametrize(
    "contents",
    [
        (CASES / "formulas_uncomputed.xlsx").read_bytes(),
        (CASES / "formulas_zero.xlsx").read_bytes(),
        workbook([*ROWS, ["=Z1", "=Z2", "=Z3"]]),
        workbook([["=Z1", "=Z2", "=Z3"]] * 4),
        workbook(
            [["study", "Zinc events", "Zinc n", "Sham events", "Sham n"], ["A", "=1", 9, 2, 9]]
        ),
    ],
    ids=["empty", "zeros", "one row", "all", "named arms"],
)
def test_uncomputed_formulas_are_refused(read, contents):
    with pytest.raises(jc.InputError, match="never computed; open the workbook"):
        read(contents)


def test_formulas_with_results_are_read(read):
    rows = [*ROWS, ["D", "=1-1", 0.4], ["E", "=1/4", 0.5], [None, '=""']]
    contents = workbook(
        rows,
        ("1-1</f><v/>", "1-1</f><v>0</v>"),
        ("1/4</f><v/>", "1/4</f><v>0.25</v>"),
        ('<c r="B7"', '<c r="B7" t="str"'),
    )
    studies = read(contents)
    assert studies.y.tolist() == [0.1, 0.5, 0.2, 0, 0.25] and not studies.warnings
    zero = workbook(rows[:5], ("<v/>", "<v>0</v>"), calculates_on_load=False)
    assert read(zero).y[-1] == 0


def test_uncomputed_formulas_matter_only_where_they_are_used(read):
    contents = workbook([[*ROWS[0], "weight"], *([*row, "=1/C2"] for row in ROWS[1:])])
    studies = read(contents)
    assert len(studies) == 3 and "'weight' has formulas" in studies.warnings[0]
    with pytest.raises(jc.InputError, match="'weight' has formulas"):
        read(contents, moderators=["weight"], drop_missing=True)


def test_strict_workbooks_and_tabs_with_charts():
    strict = jc.read_studies(CASES / "strict.xlsx")
    second = jc.read_studies(CASES / "chart_sheet.xlsx", sheet=2)
    assert len(strict) == 8 and strict.y[:3].tolist() == [0.1, 0.3, 0.5] == second.y[:3].tolist()
    with pytest.raises(jc.InputError, match="'Chart' holds only a chart; --sheet may be 'Sheet'"):
        jc.read_studies(CASES / "chart_sheet.xlsx", sheet=1)


@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_stata(read, version):
    y, se = [0.1, 0.5, 0.2, -0.3, 0.7], [0.2, 0.3, 0.1, 0.25, 0.4]
    frame = pd.DataFrame({"_meta_es": y, "_meta_se": se}, dtype="float32")
    frame["dose"] = pd.Categorical(["low", "high", "low", "high", "low"], ["low", "high"])
    frame["age"] = [30, 41, 52, 99, 35]
    file = io.BytesIO()
    frame.to_stata(file, version=version, write_index=False, value_labels={"age": {99: "unsure"}})
    studies = read(file.getvalue(), moderators=["dose"])
    assert (studies.y.tolist(), studies.se.tolist()) == (y, se)
    assert studies.moderators.names == ("dose[high]",)
    with pytest.raises(jc.InputError, match="'unsure' under 'age' is not a number"):
        read(file.getvalue(), moderators=["age"])
    with pytest.raises(jc.InputError, match="cannot read this Stata data set"):
        read(file.getvalue()[:200])


def test_an_old_stata_file():
    studies = jc.read_studies(CASES / "stata_old.dta")
    assert (len(studies), studies.y[0], studies.se[0]) == (24, 0.551, 0.085)
