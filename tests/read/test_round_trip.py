"""Random studies, written in a random layout, read back as themselves or are refused."""

import csv
import io
import math
import random
import warnings
from datetime import date
from statistics import NormalDist

import openpyxl
import pandas as pd
import pytest

from jaxcopas import CopasWarning, InputError, read_studies

SEEDS = range(400)
SURNAMES = ["Ames", "Öberg", "O'Neil", "Li", "van der Berg", "Smith, Jr.", "Núñez", "Total", "Re"]
ARMS = [("Treatment", "Control"), ("Experimental", "Placebo"), ("Zinc", "Usual care"), ("1", "2")]
EXTRAS = {
    "Year": lambda rng: rng.randint(1980, 2024),
    "Country": lambda rng: rng.choice(["UK", "US", "Peru", "NA"]),
    "Dose (mg)": lambda rng: rng.choice([80, 90, 100, 325]),
    "Quality": lambda rng: rng.choice("ABCD"),
    "Weight (%)": lambda rng: round(rng.uniform(1, 30), 1),
    "Mean age": lambda rng: round(rng.uniform(20, 80), 1),
    "Follow-up (months)": lambda rng: rng.choice([6, 12, 99]),
    "Design": lambda rng: rng.choice(["RCT", "cohort", ""]),
}


def draw(count, value):
    return [value() for _ in range(count)]


def estimates(rng, count):
    y = draw(count, lambda: round(rng.gauss(0, 0.6), 4))
    se = draw(count, lambda: round(rng.uniform(0.05, 0.6), 4))
    name = rng.choice(["yi", "TE", "g", "SMD", "Effect size", "log OR"])
    if rng.random() < 0.5:
        return {name: y, rng.choice(["SE", "sei", "Std. Error", f"se.{name}"]): se}, None, y, se
    return {name: y, rng.choice(["vi", "Variance", f"var.{name}"]): [s**2 for s in se]}, None, y, se


def intervals(rng, count):
    *_, y, se = estimates(rng, count)
    name, scale = rng.choice([("OR", math.exp), ("Hazard ratio", math.exp), ("MD", float)])
    level, layout = rng.choice([80, 90, 95, 99]), rng.randrange(5)
    levels = draw(count, lambda: rng.choice([90, 95, 99]) if layout == 0 else level)
    half = [NormalDist().inv_cdf(0.5 + p / 200) * s for p, s in zip(levels, se, strict=True)]
    mid, low, high = ([scale(a + k * b) for a, b in zip(y, half, strict=True)] for k in (0, -1, 1))
    cells = [f"{m:.9f} ({a:.9f} to {b:.9f})" for m, a, b in zip(mid, low, high, strict=True)]
    columns = [
        {name: mid, "Lower": low, "Upper": high, "CI level": levels},
        {name: mid, f"LL{level}": low, f"UL{level}": high},
        {name: mid, f"Lower {level}% CI": low, f"Upper {level}% CI": high},
        {name: mid, f"{50 - level / 2:g}%": low, f"{50 + level / 2:g}%": high},
        {f"{name} ({level}% CI)": cells},
    ]
    return columns[layout], None, y, se


def by_arm(rng, quantities, first, second):
    form, arms = rng.choice(["{0} {1}", "{1} {0}", "{1}_{0}", "{1} ({0})"]), rng.choice(ARMS)
    return {
        form.format(arm, quantity): values
        for arm, figures in zip(arms, (first, second), strict=True)
        for quantity, values in zip(quantities, figures, strict=True)
    }


def counts(rng, count):
    n1, n2 = (draw(count, lambda: rng.randint(60, 900)) for _ in "12")
    e1, e2 = (draw(count, lambda: rng.randint(1, 59)) for _ in "12")
    y = [math.log(a / m / (c / n)) for a, m, c, n in zip(e1, n1, e2, n2, strict=True)]
    cells = list(zip(e1, n1, e2, n2, strict=True))
    if rng.random() < 0.25:
        se = [math.sqrt(1 / a + 1 / c) for a, _, c, _ in cells]
        return by_arm(rng, ("events", "person-years"), (e1, n1), (e2, n2)), "IRR", y, se
    se = [math.sqrt(1 / a - 1 / m + 1 / c - 1 / n) for a, m, c, n in cells]
    if rng.random() < 0.3:
        first, second = ([f"{cell[i]}/{cell[i + 1]}" for cell in cells] for i in (0, 2))
        return by_arm(rng, ("n/N",), [first], [second]), "RR", y, se
    names = rng.choice([("events", "total"), ("n", "N"), ("deaths", "n")])
    return by_arm(rng, names, (e1, n1), (e2, n2)), "RR", y, se


def means(rng, count):
    m1, s1, m2, s2 = (draw(count, lambda: round(rng.uniform(2, 30), 2)) for _ in range(4))
    n1, n2 = (draw(count, lambda: rng.randint(10, 200)) for _ in "12")
    y = [a - b for a, b in zip(m1, m2, strict=True)]
    se = [math.sqrt(s**2 / m + t**2 / n) for s, m, t, n in zip(s1, n1, s2, n2, strict=True)]
    return by_arm(rng, ("mean", "SD", "n"), (m1, s1, n1), (m2, s2, n2)), "MD", y, se


def correlations(rng, count):
    r, n = (
        draw(count, lambda: round(rng.uniform(-0.8, 0.8), 2)),
        draw(count, lambda: rng.randint(9, 400)),
    )
    names = rng.choice([("r", "N"), ("ri", "ni"), ("Correlation", "Sample size")])
    y, se = list(map(math.atanh, r)), [(size - 3) ** -0.5 for size in n]
    return dict(zip(names, (r, n), strict=True)), None, y, se


def saved(rng, rows, workbooks=0.15):
    if rng.random() < workbooks:
        book, contents = openpyxl.Workbook(), io.BytesIO()
        for row in rows:
            book.active.append(row)
        book.save(contents)
        return contents.getvalue()
    separator, text = rng.choice(",;\t"), io.StringIO()
    mark = rng.choice(".,") if separator != "," else "."
    csv.writer(text, delimiter=separator, lineterminator=rng.choice(["\n", "\r\n"])).writerows(
        [str(cell).replace(".", mark) if isinstance(cell, float) else cell for cell in row]
        for row in rows
    )
    return text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


def random_file(seed):
    rng = random.Random(seed)
    count = rng.randint(3, 15)
    labels = [f"{rng.choice(SURNAMES)} {year}" for year in rng.sample(range(1970, 2025), count)]
    columns, measure, y, se = rng.choice([estimates, intervals, counts, means, correlations])(
        rng, count
    )
    for name in rng.sample(sorted(EXTRAS), rng.randint(0, 4)):
        columns[name] = [EXTRAS[name](rng) for _ in labels]
    columns[rng.choice(["Study", "Author", "studlab", "Trial name"])] = labels
    names = rng.sample(sorted(columns), len(columns))
    title = rng.choice([[], [["Table 2. Included studies"], []], [["Primary outcome"]]])
    rows = [*title, names, *zip(*map(columns.get, names), strict=True), *[[]] * rng.randint(0, 2)]
    return saved(rng, rows), measure, labels, y, se


def test_any_layout_reads_back_or_is_refused(read):
    refused, warned = {}, {}
    for seed in SEEDS:
        contents, measure, labels, y, se = random_file(seed)
        try:
            studies = read(contents, measure=measure)
        except InputError as error:
            refused[seed] = str(error)
            continue
        assert list(studies.labels) == labels, seed
        assert studies.y == pytest.approx(y, abs=1e-6), seed
        assert studies.se == pytest.approx(se, rel=1e-6), seed
        if studies.warnings:
            warned[seed] = studies.warnings
    # A reader that refused everything, or warned of everything, would pass the loop.
    assert len(refused) <= 0.01 * len(SEEDS), refused
    assert len(warned) <= 0.02 * len(SEEDS), warned


def test_damaged_text_is_read_or_refused_but_never_crashes(read):
    outcomes = set()
    for seed in SEEDS[:200]:
        rng, (contents, measure, *_) = random.Random(seed), random_file(seed)
        start = rng.randrange(len(contents))
        piece = rng.choice([b"", b"\n", b",", b'"', b"0", b"-999", b"/", b"(", b"%"])
        try:
            read(contents[:start] + piece + contents[start + rng.randint(0, 9) :], measure=measure)
            outcomes.add("read")
        except InputError:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}


# Each gives the cells, the values that they stand for, and whether `categorical` must name them.
def numbers(rng, count, form):
    values = draw(count, lambda: round(rng.uniform(20, 80), rng.choice([0, 1, 2])))
    return values, values, False


def numbers_with_units(rng, count, form):
    values = draw(count, lambda: rng.randint(1, 60))
    unit = rng.choice(["%", " %", " weeks", "mg", " mg/kg"])
    return [f"{value}{unit}" for value in values], values, False


def dates(rng, count, form):
    days = draw(count, lambda: date(rng.choice([1999, 2003, 2011]), rng.randint(1, 12), 1))
    return days, [day.year + (day - date(day.year, 1, 1)).days / 365 for day in days], False


def shuffled_levels(rng, count, *choices):
    return rng.sample((rng.choice(choices) * count)[:count], count)


def words(rng, count, form):
    choices = ["RCT", "cohort"], ["none", "single", "double"], ["Na", "K"], ["<65", "65+", "Über"]
    cells = shuffled_levels(rng, count, *choices)
    return cells, cells, False


def codes(rng, count, form):
    cells = shuffled_levels(rng, count, [1, 2, 3], [0, 5, 10], [1, 2, "3+"])
    texts = list(map(str, cells))
    if form != "csv" and "3+" not in cells and rng.random() < 0.5:
        return texts, texts, False
    return cells, texts, True


def cluster_cells(rng, groups, form):
    """Ids of any kind: in every row, or in the first of each cluster above blanks or dittos."""
    long = (lambda group: str(10**17 + group)) if form == "xlsx" else (10**17).__add__
    name = rng.choice([int, long, "Lab {}".format, "1.{}".format, lambda group: group + 0.5])
    repeat = rng.choice([None, None, "", '"', "ditto"])
    return [
        name(group) if repeat is None or index == groups.index(group) else repeat
        for index, group in enumerate(groups)
    ]


@pytest.mark.parametrize("form", ["csv", "xlsx", "frame"])
def test_moderators_and_clusters_read_back(read, form):
    for seed in SEEDS[:100]:
        rng = random.Random(seed)
        count = rng.randint(24, 32)
        columns, measure, y, _ = rng.choice([estimates, counts, means])(rng, count)
        columns["Study"] = [f"Ames {1970 + index}" for index in range(count)]
        kinds = rng.sample([numbers, numbers_with_units, dates, words, codes], 2)
        expected, declared = {}, []
        for name, kind in zip(("First", "Second"), kinds, strict=True):
            columns[name], expected[name], is_declared = kind(rng, count, form)
            declared += [name] if is_declared else []
        groups = sorted([*range(12), *draw(count - 12, lambda rng=rng: rng.randrange(12))])
        columns["Lab"] = cluster_cells(rng, groups, form)
        absent = rng.sample(range(count), rng.choice([0, 0, 2]))
        columns["First"] = [None if i in absent else x for i, x in enumerate(columns["First"])]
        options = {"measure": measure, "moderators": list(expected), "categorical": declared}
        options |= {"cluster": "Lab", "drop_missing": bool(absent)}
        names = rng.sample(sorted(columns), len(columns))
        if form == "frame":
            frame = pd.DataFrame(columns)[names]
            if declared and rng.random() < 0.5:
                frame = frame.astype(dict.fromkeys(options.pop("categorical"), "category"))
            with warnings.catch_warnings(action="ignore", category=CopasWarning):
                studies = read_studies(frame, **options)
        else:
            rows = [names, *zip(*map(columns.get, names), strict=True)]
            studies = read(saved(rng, rows, workbooks=form == "xlsx"), **options)
        kept = [index for index in range(count) if index not in absent]
        assert studies.y == pytest.approx([y[index] for index in kept], abs=1e-6), seed
        for name, values in expected.items():
            assert studies.moderators.values(name) == pytest.approx([values[i] for i in kept]), seed
        ranks = sorted({groups[index] for index in kept})
        assert studies.cluster.tolist() == [ranks.index(groups[index]) for index in kept], seed
        foreseen = ("left out", "the one above it", "'Na' is taken as a level")
        assert all(any(x in text for x in foreseen) for text in studies.warnings), seed
