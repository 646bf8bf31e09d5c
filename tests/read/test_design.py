"""How the cells of moderators and clusters are understood."""

import io

import openpyxl
import pandas as pd
import pytest

import jaxcopas as jc

Y = [0.12, -0.3, 0.55, 0.31, 0.9, -0.05, 0.47, 0.2]
SE = [0.1, 0.25, 0.3, 0.12, 0.4, 0.18, 0.22, 0.35]


def frame(**columns):
    """Shorter columns are repeated."""
    more = {name: (list(cells) * 8)[:8] for name, cells in columns.items()}
    return pd.DataFrame({"study": list("ABCDEFGH"), "yi": Y, "sei": SE} | more)


def table(**columns):
    return frame(**columns).to_csv(index=False)


@pytest.mark.parametrize(
    ("cells", "values", "remark"),
    [
        (["12 weeks", "1 week", "6 Weeks", "8wk"], [12, 1, 6, 8], "Its unit is 'week'."),
        (["20%", "35.5 %"], [20, 35.5], "Its unit is '%'."),
        (["0,5 mg/kg", "2 mg/kg"], [0.5, 2], "Its unit is 'mg/kg'."),
        (["$5", "$1,200.50"], [5, 1200.5], "Its unit is '$'."),
        (["2003-01-01", "2004-07-02"], [2003, 2004.5], "counted in years."),
        (["01/01/2003", "14/03/2001"], [2003, 2001 + 72 / 365], "counted in years."),
        (["1/1/2003", "3/14/2001"], [2003, 2001 + 72 / 365], "counted in years."),
        (["1 January 2003", "2 July 2004"], [2003, 2004.5], "counted in years."),
        (["Jan 1, 2003", "Jul 2, 2004"], [2003, 2004.5], "counted in years."),
        (["1", "2", "3"], [1, 2, 3], "(if these are codes, name it as categorical)."),
    ],
)
def test_numbers_in_another_dress(read, cells, values, remark):
    studies = read(table(x=cells), moderators=["x"])
    assert studies.moderators.values("x") == (values * 8)[:8]
    assert studies.reading[-1].endswith(remark) and not studies.warnings


@pytest.mark.parametrize(
    ("cells", "warning"),
    [
        (["12 weeks", "3 months"], "looks like quantities or dates"),
        (["5 mM", "5 nM"], "looks like quantities or dates"),
        (["80%", "35%", "0.5"], "looks like quantities or dates"),
        (["May 2003", "June 2004"], "looks like quantities or dates"),
        (["Na", "K"], "'Na' is taken as a level"),
        (["parallel", "crossover"] * 3 + ["paralel", "parallel"], "both 'paralel' and 'parallel'"),
        (["phase II", "phase I"] * 3 + ["phase III", "phase I"], None),
        (["1st", "2nd"], None),
        (["2b", "3b"], None),
        (["10-20", "21-30", "31+"], None),
        (["A+", "A-", "A"], None),
        (["none", "double"], None),
    ],
)
def test_categories_and_their_doubts(read, cells, warning):
    studies = read(table(x=cells), moderators=["x"])
    assert studies.moderators.values("x") == (cells * 8)[:8]
    assert [warning in text for text in studies.warnings] == ([True] if warning else [])


def test_declared_levels_are_in_the_order_of_their_sizes(read):
    text = table(x=["10 mg", "2 mg"], z=["10", "2", "2.0", "3+"])
    studies = read(text, moderators=["x", "z"], categorical=["X"], reference={"z": 10})
    assert studies.moderators.names == ("x[10 mg]", "z[2]", "z[3+]") and not studies.warnings


def test_a_word_for_missing_is_a_level_only_if_the_user_says_so(read):
    text, options = table(x=["low", "high", "high", "not reported"]), {"moderators": ["x"]}
    with pytest.raises(jc.InputError, match="written as 'not reported'.*--categorical 'x'"):
        read(text, **options)
    kept = read(text, **options, categorical=["x"])
    assert kept.moderators.names == ("x[low]", "x[not reported]") and kept.warnings
    assert read(text, **options, categorical=["x"], drop_missing=True).labels == tuple("ABCEFG")


def test_text_in_a_frame_is_a_code_only_where_that_tells():
    ages = frame(x=["51", "62", "33", "44", "45", "36", "57", "58"])
    with pytest.warns(jc.CopasWarning, match="stored as text, but has too many values"):
        assert jc.read_studies(ages, moderators=["x"]).moderators.names == ("x",)
    all_text = frame(x=[10, 20, 40]).astype(str)
    assert jc.read_studies(all_text, moderators=["x"]).moderators.names == ("x",)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"x": ["01/02/2003", "03/04/2005"]}, {}, "day and month are in doubt"),
        ({"x": ["cross-over", "crossover", "other"]}, {}, "both 'cross-over' and 'crossover'"),
        ({"x": ["rct", "ｒｃｔ", "other"]}, {}, "spell them alike"),
        ({"x": ['"', "a", "b"]}, {}, "missing for 'A' .* as '\"'"),
        ({"x": Y, "yi": [y + 0.004 for y in Y]}, {}, "the effects"),
        ({"x": "ab"}, {"reference": {"x": "c"}}, "one of its levels, 'a', 'b', not 'c'"),
        ({"x": "ab"}, {"reference": "a"}, "must map a moderator to a level"),
        ({"x": "ab", "z": "ccd"}, {"categorical": ["z"]}, "not among the moderators"),
        ({"x": "ab", "z": "ccd"}, {"moderators": ["x", "x:z"]}, "needs 'z' as a moderator too"),
        ({"x": "ab"}, {"moderators": ["x", "x:x"]}, "names a moderator twice"),
        ({"x": "ab"}, {"moderators": ["x", "X"]}, "given twice"),
        ({"x": "ab"}, {"moderators": ["x", "x:w"]}, "no column 'w'"),
        ({"x": "aab", "z": "cdc"}, {"moderators": ["x*z"]}, r"no study .* 'x\[b\]:z\[d\]'"),
        ({"x": [1, 2], "c": ["p", "p", "", "q"]}, {"cluster": "c"}, "missing for 'C'"),
        ({"x": [1, 2], "c": ["p", "none", "q"]}, {"cluster": "c"}, "written as 'none'"),
        ({"x": [1, 2], "c": [1, -999, 2]}, {"cluster": "c"}, "written as '-999'"),
        ({"x": [1, 2], "c": ["Li 2003", "Li, 2003"]}, {"cluster": "c"}, "spell them alike"),
        ({"x": [1, 2], "c": ["1.23457E+17", "1"]}, {"cluster": "c"}, "may have merged"),
        ({"x": [1, 2]}, {"cluster": ["study", "x"]}, "the name of one column"),
    ],
)
def test_refusals(read, columns, options, message):
    with pytest.raises(jc.InputError, match=message):
        read(table(**columns), **{"moderators": ["x"]} | options)


def test_a_heading_with_a_colon_is_no_interaction(read):
    assert read(table(**{"M:F": [1.5, 2]}), moderators=["m:f"]).moderators.names == ("M:F",)


def test_ids_keep_every_character(read):
    long = [10**17 + index // 2 for index in range(8)]
    pairs = [0, 0, 1, 1, 2, 2, 3, 3]
    assert jc.read_studies(frame(c=long), cluster="c").cluster.tolist() == pairs
    for ids in (long, ["1.1", "1.1", "1.10", "1.10", "11", "11", "Na", "Na"]):
        assert read(table(c=ids), cluster="c").cluster.tolist() == pairs
    with pytest.raises(jc.InputError, match="may have merged"):
        jc.read_studies(frame(c=map(float, long)), cluster="c")
    assert "15th digit" in read(table(c=[10**17, 2 * 10**17]), cluster="c").warnings[0]


def test_ditto_marks_and_merged_numbers(read):
    assert read(table(x=[5, "〃", 7, "ditto"]), moderators=["x"]).moderators.values("x")[:4] == [
        *(5, 5, 7, 7)
    ]
    book, contents = openpyxl.Workbook(), io.BytesIO()
    for row in [
        ["study", "yi", "sei", "x", "c"],
        *frame(x=[5, 0, 7, 0], c=range(8)).values.tolist(),
    ]:
        book.active.append(row)
    for row in range(2, 10, 2):
        for letter in "DE":
            book.active.merge_cells(f"{letter}{row}:{letter}{row + 1}")
    book.save(contents)
    studies = read(contents.getvalue(), moderators=["x"], cluster="c")
    assert studies.moderators.values("x") == [5, 5, 7, 7] * 2 and not studies.warnings
    assert studies.cluster.tolist() == [0, 0, 1, 1, 2, 2, 3, 3]


def test_filling_clusters_makes_no_study_of_a_total(read):
    with pytest.raises(jc.InputError, match="may be a total"):
        read(table(study=[*"ABCDEFG", ""]), cluster="study")
    text = table(study=["A", "", "B", "", "C", "", "D", ""], note=[""] * 7 + ["Total"])
    assert read(text, cluster="study").labels == tuple("AABBCCD")


def test_dropping_keeps_counts_and_corrections_with_their_studies(read):
    text = (
        "study,ai,n1i,ci,n2i,dose,lab\nA,0,20,3,20,,p\nB,2,30,4,30,1,p\nC,5,40,0,41,2,q\n"
        "D,7,50,9,50,4,\nE,8,55,9,52,3,r\nF,3,25,9,27,7,r\n"
    )
    studies = read(text, measure="OR", moderators=["dose"], cluster="lab", drop_missing=True)
    assert studies.labels == tuple("BCEF") and studies.corrected == (1,)
    assert studies.summaries["events1"].tolist() == [2, 5, 8, 3]
    assert studies.moderators.values("dose") == [1, 2, 3, 7]
    assert studies.cluster.tolist() == [0, 1, 2, 2] and len(studies.warnings) == 2


def test_hundreds_of_levels_are_refused(read):
    rows = (f"S{i},{i % 17 / 10},{0.1 + i % 7 / 10},site {i % 500}\n" for i in range(2000))
    text = "study,yi,sei,site\n" + "".join(rows)
    with pytest.raises(jc.InputError, match="at most 50 slopes.*'site' alone needs 499"):
        read(text, moderators=["site"], cluster="study")


@pytest.mark.parametrize(
    ("heading", "values", "warned"),
    [
        ("Start date", [36964, 37950, 39263, 40197], True),
        ("Begun", [20010314, 20031125, 20070630, 20100119], True),
        ("Income", [36964, 37950, 39263, 40197], False),
        ("Date", [2001, 2003, 2007, 2010], False),
    ],
)
def test_dates_that_became_plain_numbers_are_warned_of(read, heading, values, warned):
    rows = [f"{0.1 * i * i:.1f},0.{i + 2},{value}" for i, value in enumerate(values)]
    studies = read("\n".join([f"yi,sei,{heading}", *rows]), moderators=[heading])
    assert studies.moderators.values(heading) == values
    assert any("looks like dates" in text for text in studies.warnings) == warned
