import csv
import inspect
import os
import re
import shlex
import shutil
import subprocess
import warnings
from html import unescape
from itertools import filterfalse

import numpy as np
import pandas as pd
import pytest
from command import COMMAND, jaxcopas
from matplotlib import font_manager

import jaxcopas as jc

LABELS = ["<script>alert(1)</script>", r"$\frac{a$ and $b$", "[red]x[/red]", "=1+1", "Иванов 2001"]
CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
# Events and totals of the treated and the controls: one table has a zero, and one has no events.
COUNTS = [
    (12, 164, 38, 261), (1, 42, 29, 352), (30, 288, 42, 238), (0, 253, 2, 42), (13, 99, 60, 369),
    (2, 75, 35, 391), (4, 216, 5, 117), (37, 387, 51, 305), (8, 205, 7, 103), (3, 220, 8, 180),
    (29, 256, 5, 30), (50, 364, 73, 312), (0, 20, 0, 20),
]  # fmt: skip
COLUMNS = dict(zip(("events1", "n1", "events2", "n2"), np.transpose(COUNTS), strict=True))


def report(folder, columns, *flags):
    source, page = folder / "trials.csv", folder / "out.html"
    labels = [*LABELS, *map("Trial {}".format, range(99))]
    with open(source, "w", newline="", encoding="utf-8") as file:
        rows = zip(labels, *columns.values(), strict=False)
        csv.writer(file).writerows([("study", *columns), *rows])
    result = jaxcopas("report", source, "-o", page, "--replicates", 39, *flags)
    assert result.exit_code == 0, result.stderr
    return page.read_text(encoding="utf-8")


def words(page):
    return " ".join(unescape(re.sub(r"<style>.*</style>|<[^>]*>", " ", page, flags=re.S)).split())


@pytest.fixture(scope="module")
def counts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("counts")
    flags = "--measure OR --sampling normal --influence --better lower".split()
    report(folder, COLUMNS, *flags, "--save", folder / "saved")
    return folder


def test_the_report_keeps_to_the_normal_likelihood_if_told_to(counts):
    assert "likelihood of each study's counts" not in words(
        (counts / "out.html").read_text("utf-8")
    )


@pytest.mark.slow
@pytest.mark.longest
def test_the_report_fits_counts_by_their_own_likelihood(tmp_path):
    text = words(report(tmp_path, COLUMNS, "--measure", "OR", "--influence"))
    assert "likelihood of each study's counts" in text and "Shift per SE" in text


def test_report_leads_with_the_answer_and_keeps_labels_as_text(counts):
    page = (counts / "out.html").read_text(encoding="utf-8")
    text = words(page)
    order = ["The studies s", "Uncorrected", "Model average", "Copas, full", "Is there evidence"]
    order += [
        "Prediction interval",
        "Results, to",
        "GRADE",
        "Methods, to",
        "74(1):93–112",
        "Appendix",
    ]
    order += ["matter most to the model average", "Shift per SE"]
    assert sorted(order, key=text.index) == order
    assert "<script" not in page and not re.search(r'(src|href)="(?!data:)', page)
    assert all(label in text for label in LABELS)
    # (12/152)/(38/223), with Woolf's interval.
    assert "12/164 38/261 0.46 (0.23 to 0.92)" in text
    assert "0/20 0/20 Not estimable" in text and "Favours treatment Favours control" in text
    events1, n1, events2, n2 = np.sum(COUNTS[:-1], axis=0)
    assert f"Total analysed {events1}/{n1:,} vs {events2}/{n2:,}" in text
    assert f"among {n1 + n2:,} participants" in text


def test_methods_say_what_was_done_to_the_data_and_how_to_repeat_it(counts):
    page = (counts / "out.html").read_text(encoding="utf-8")
    methods = words(page[page.index("Methods, to") : page.index("Appendix")])
    assert "0.5 was added to each cell" in methods and "(row" not in methods
    assert "We left out one study (Trial 7) because no patient had the event" in methods
    assert "This model's 95% intervals are by profile likelihood" in methods
    command = shlex.split(unescape(re.search("<code>(.*)</code>", page)[1]))
    assert command[:3] == ["jaxcopas", "report", "trials.csv"] and str(counts) not in page
    given = COMMAND.commands["report"].make_context("report", command[2:]).params
    assert (given["measure"], given["replicates"], given["output"]) == ("OR", 39, "out.html")


def test_figures_and_tables_are_saved(counts):
    for name in ("forest", "methods", "funnel", "sensitivity", "z-values"):
        for kind, start in (("svg", b"<?xml"), ("pdf", b"%PDF"), ("png", b"\x89PNG")):
            assert (counts / "saved" / f"{name}.{kind}").read_bytes().startswith(start)
    studies = pd.read_csv(counts / "saved/table-studies.csv")
    assert studies["estimate"][0] == pytest.approx((12 / 152) / (38 / 223))
    assert studies["study"][3] == "'=1+1"
    pooled = pd.read_csv(counts / "saved/table-methods.csv", index_col="method")["estimate"]
    assert pooled["Uncorrected"] == pytest.approx(np.exp(studies["weight"] @ studies["yi"]))


def test_files_left_by_an_earlier_report_are_named_and_kept(tmp_path):
    for name in ("funnel.png", "forest.pdf", "notes.txt"):
        (tmp_path / name).write_bytes(b"earlier")
    settings = {"average": False, "replicates": 9, "save": tmp_path, "formats": "pdf"}
    with pytest.warns(jc.CopasWarning, match="also holds funnel.png, which this run did not"):
        jc.write_report(jc.load_example("egger2001"), tmp_path / "out.html", **settings)
    assert (tmp_path / "funnel.png").read_bytes() == b"earlier"
    assert (tmp_path / "forest.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize("command", ["fit", "average", "report"])
def test_the_flag_for_draws_has_the_default_of_the_average(command):
    defaults = {flag.name: flag.default for flag in COMMAND.commands[command].params}
    assert defaults["draws"] == inspect.signature(jc.average).parameters["draws"].default


def chromium(folder, *arguments):
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking".split()
    flags += ["disable-component-update", "disable-sync", f"user-data-dir={folder / 'profile'}"]
    flags += ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [CHROMIUM, *(f"--{flag}" for flag in flags), *arguments]
    return subprocess.run(command, check=True, capture_output=True, timeout=120).stdout


@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium")
def test_the_page_fits_a_phone_and_its_main_text_four_pages(counts, tmp_path):
    page = (counts / "out.html").read_text(encoding="utf-8")
    # A headless window cannot be this narrow, but a frame can.
    source = page.replace("&", "&amp;").replace('"', "&quot;")
    measure = "document.body.textContent = this.contentDocument.documentElement.scrollWidth"
    frame = f'<iframe style="width: 390px" onload="{measure}" srcdoc="{source}"></iframe>'
    (tmp_path / "phone.html").write_text(frame, encoding="utf-8")
    found = chromium(tmp_path, "--dump-dom", (tmp_path / "phone.html").as_uri())
    assert 300 < int(re.search(rb"<body>(\d+)", found)[1]) <= 390

    (tmp_path / "main.html").write_text(page[: page.index('<h2 id="appendix"')], encoding="utf-8")
    chromium(tmp_path, f"--print-to-pdf={tmp_path / 'main.pdf'}", (tmp_path / "main.html").as_uri())
    assert 2 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "main.pdf").read_bytes())) <= 4


def forest_labelled(label):
    studies = jc.load_example("bcg")
    return jc.plots.forest(jc.fit(studies.y, studies.se, labels=[label] * len(studies)))


def has_a_font(character):
    fonts = map(font_manager.get_font, font_manager.findSystemFonts())
    return any(font.get_char_index(ord(character)) for font in fonts)


@pytest.mark.filterwarnings("ignore:Glyph")
def test_a_label_that_no_font_has_is_warned_of():
    # Tangut, Nüshu and a rare Han character.
    rare = next(filterfalse(has_a_font, "\U00017000\U0001b170\U00030000"), None)
    if rare is None:
        pytest.skip("every rare script has a font here")
    with pytest.warns(jc.CopasWarning, match="no installed font"):
        forest_labelled(rare)


def test_labels_find_an_installed_font():
    if not has_a_font("東"):
        pytest.skip("needs a font for Japanese")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Glyph")
        forest_labelled("東京").draw_without_rendering()


def test_report_of_identical_studies_says_what_is_undefined(tmp_path):
    text = words(report(tmp_path, {"yi": [0.3] * 10, "sei": [0.2] * 10}))
    assert "matter most to the model average" not in text
    assert "There is no Copas–Shi analysis" in text and not re.search(r"\bnan\b", text)


def test_report_with_moderators_and_clusters_uses_only_methods_that_allow_for_them(tmp_path):
    studies = jc.load_example("egger2001")
    design = {"dose": 100 + np.arange(16.0) % 5, "lab": np.arange(16) // 2}
    flags = "--moderator dose --cluster lab --measure OR --no-average".split()
    text = words(report(tmp_path, {"yi": studies.y, "sei": studies.se} | design, *flags))
    fit = jc.fit(studies, moderators={"dose": design["dose"]}, cluster=design["lab"])
    assert f"{np.exp(fit.effect_at(dose=design['dose'].mean()).theta):.2f}" in text[:900]
    assert f"Factor for dose {np.exp(fit.slopes['dose']):.2f}" in text
    assert "16 effects in 8 clusters" in text and "Trim and fill" not in text
    assert "bootstrap samples" not in text and "--bias-test" not in text
    assert "intercept" not in text.casefold()  # No dose is near 0.


def test_a_fit_with_a_held_value_is_not_reported_in_silence(tmp_path):
    fit = jc.fit(jc.load_example("egger2001"), hold={"tau": 0.3})
    with pytest.warns(jc.CopasWarning, match="not those of this fit"):
        jc.write_report(fit, tmp_path / "out.html", replicates=9, average=False)
    text = words((tmp_path / "out.html").read_text(encoding="utf-8"))
    assert "Copas model, it is 0.91" in text and "min_probability=0.1," in text


def test_report_never_overwrites_its_input(tmp_path):
    source = tmp_path / "table-studies.csv"
    source.write_text("yi,sei\n1,1\n2,1\n3,2\n")
    for flags in (["-o", source], ["-o", tmp_path / "out.html", "--save", tmp_path]):
        result = jaxcopas("report", source, *flags)
        assert result.exit_code == 1 and source.read_text().startswith("yi")


@pytest.mark.slow
def test_missing_studies_restore_the_centre_of_the_funnel():
    y, se, mask = jc.simulate(1, (-1, 0.3, 0.9, 0.1, 0), 3000, se=np.linspace(0.1, 1, 3000))
    fit = jc.fit(y, se, mask, selection=(-1, 0.3))
    lines = jc.plots.funnel(fit).axes[0].lines
    ((drawn, errors),) = (line.get_data() for line in lines if "Missing" in line.get_label())
    assert len(drawn) == round(fit.N - fit.n) and errors.mean() > se[mask].mean()
    assert drawn.mean() == pytest.approx(y[~mask].mean(), abs=0.05) and drawn.mean() < fit.theta


def test_the_report_is_of_the_model_that_is_named(tmp_path):
    studies = jc.load_example("hackshaw1998")
    columns = {"yi": studies.y, "sei": studies.se}
    columns |= {"keep": ["a", "b"] * 19, "flip": ["no"] * 37}
    rows = "--where keep=a --where keep=b --reverse flip"
    text = words(report(tmp_path, columns, "--model", "step", "--no-average", *rows.split()))
    assert rows in text
    assert "we fitted the step selection model" in text and "--model step" in text
    assert f"conditional likelihood {jc.fit(studies, model=jc.models.Step()).theta:.3f}" in text
    assert "Copas model" not in text and "least precise study's chance of" not in text
