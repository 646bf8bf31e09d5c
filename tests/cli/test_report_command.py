import base64
import csv
import re
from html import unescape
from xml.etree import ElementTree

import numpy as np
import pytest
from click.testing import CliRunner

import jaxcopas as jc
from jaxcopas.cli import main
from jaxcopas.inference.drawing import missing_studies

LABELS = ["<script>alert(1)</script>", r"$\frac{a$ and $b$", "[red]x[/red]", "=1+1", "東京 2001"]


def report(folder, y, se, *flags):
    source, page = folder / "trials.csv", folder / "out.html"
    labels = [*LABELS, *map("Trial {}".format, range(len(y)))]
    with open(source, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("study", "yi", "sei"), *zip(labels, y, se, strict=False)])
    arguments = ["report", str(source), "-o", str(page), "--replicates", "39", *flags]
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return page.read_text(encoding="utf-8")


def test_report_leads_with_the_answer_and_keeps_labels_as_text(tmp_path):
    studies = jc.load_example("egger2001")
    page = report(tmp_path, studies.y, studies.se, "--measure", "OR")
    order = ["0.914 (0.440 to 1.24)", "What this rests on", "<img", "The studies", "Methods, to"]
    assert sorted(order, key=page.index) == order
    assert "<script" not in page and not re.search(r'(src|href)="(?!data:)', page)
    images = re.findall(r'base64,([^"]+)', page)
    drawn = {
        text for i in images for text in ElementTree.fromstring(base64.b64decode(i)).itertext()
    }
    assert len(images) == 9
    for label in LABELS:
        assert label in drawn and label in unescape(page)


def test_report_of_identical_studies_says_what_is_undefined(tmp_path):
    page = report(tmp_path, [0.3] * 10, [0.2] * 10)
    assert "There is no Copas–Shi analysis" in page
    assert not re.search(r"\bnan\b", re.sub(r'base64,[^"]+', "", page))


def test_report_never_overwrites_its_input(tmp_path):
    source = tmp_path / "trials.csv"
    source.write_text("yi,sei\n1,1\n2,1\n3,2\n")
    result = CliRunner().invoke(main, ["report", str(source), "-o", str(source)])
    assert result.exit_code == 1 and source.read_text().startswith("yi")


def test_missing_studies_restore_the_centre_of_the_funnel():
    y, se, mask = jc.simulate(1, (-1, 0.3, 0.9, 0.1, 0), 60, se=np.linspace(0.1, 1, 60))
    fit = jc.fit(y, se, mask, selection=(-1, 0.3))
    drawn, errors = missing_studies(fit)
    assert len(drawn) == round(fit.N - fit.n) and errors.mean() > se[mask].mean()
    assert drawn.mean() == pytest.approx(y[~mask].mean(), abs=0.25) and drawn.mean() < fit.theta


def test_report_does_not_credit_selection_with_a_change_of_interval_method(tmp_path):
    y = [0.24, 0.35, 0.05, 0.44, -0.08, -0.17, 0.08, -0.52, -0.33, 0.01, 1.23, -0.37]
    assert "That is not due to selection" in report(tmp_path, y, np.linspace(0.1, 0.6, 12).round(2))
