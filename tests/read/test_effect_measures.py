"""escalc.json holds answers of metafor 3.8-1, with drop00=TRUE for ratios and add=0 for PETO."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxcopas import load_example, read_studies

ESCALC = json.loads(Path(__file__).with_name("escalc.json").read_text())


@pytest.mark.filterwarnings("ignore:left out")
@pytest.mark.parametrize("measure", ESCALC)
def test_agrees_with_escalc(measure):
    studies = read_studies(pd.DataFrame(ESCALC[measure]["table"]), measure=measure)
    answer = pd.DataFrame(ESCALC[measure]["answer"])
    if measure == "RR":
        # drop00 left out 20/20 against 25/25, which we keep with half an event in each cell.
        answer.loc[4] = np.log(20.5 / 21 * 26 / 25.5), 1 / 20.5 - 1 / 21 + 1 / 25.5 - 1 / 26
    answer = answer.dropna()
    np.testing.assert_allclose(studies.y, answer.yi, rtol=1e-10, atol=1e-14)
    np.testing.assert_allclose(studies.se**2, answer.vi, rtol=1e-10)
    assert studies.measure == measure


def test_back_transforms():
    bcg, differences = load_example("bcg"), load_example("normand1999")
    assert (bcg.measure, bcg.transform, bcg.warnings) == ("RR", "exp", ())
    assert bcg.back_transform([0, 1e4]).tolist() == [1, np.inf]
    assert differences.back_transform(-0.5) == -0.5
    correlations = read_studies(pd.DataFrame({"r": [0.1, 0.2, -0.3], "n": [10, 20, 30]}))
    assert correlations.back_transform(correlations.y) == pytest.approx([0.1, 0.2, -0.3])
