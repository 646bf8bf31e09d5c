import re
import shutil
import subprocess

import pandas as pd
import pytest
from support import HERE

import jaxcopas as jc

STORED = jc.load_study(HERE / "reference/study-v1").summary()
LONG = pd.concat(STORED.assign(scenario=STORED.scenario + 2 * i, N0=25 + i) for i in range(8))


def test_a_summary_fits_a_terminal_and_loses_no_cell():
    text = jc.format_table(LONG, "text")
    assert max(map(len, text.splitlines())) <= 100
    headings, _, *rows = (
        line.strip("| ").split(" | ") for line in jc.format_table(LONG, "markdown").splitlines()
    )
    assert all(heading in text for heading in headings)
    assert all(cell in text for row in rows for cell in row)
    assert "scenario = 15, gamma1 = inf, gamma2 = 0, N0 = 32" in text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_its_latex_fits_the_pages_of_an_article(tmp_path):
    body = jc.format_table(LONG, "latex")
    source = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "table.tex").write_text(source)
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "table.tex"]
    log = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True).stdout
    assert "Overfull" not in log and int(re.search(r"\((\d+) pages", log)[1]) > 1


def test_a_small_table_is_a_bare_tabular():
    latex = jc.format_table(STORED[["estimator", "parameter", "bias"]], "latex")
    assert latex.startswith(r"\begin{tabular}{rrr}") and latex.count(r"\\") == len(STORED) + 1
