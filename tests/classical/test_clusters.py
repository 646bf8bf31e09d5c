"""Cluster-robust intervals, against clubSandwich."""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxcopas as jc

DESIGNS = json.loads((Path(__file__).parents[1] / "reference" / "clusters.json").read_text())[
    "designs"
]


def arguments(name):
    data = DESIGNS[name]["data"]
    moderators = {key: data[key] for key in ("within", "between") if key in data} or None
    return (data["y"], data["se"]), {"moderators": moderators, "cluster": data["cluster"]}


@pytest.mark.parametrize("name", DESIGNS)
def test_intervals_are_those_of_club_sandwich(name):
    studies, design = arguments(name)
    plain = jc.random_effects(*studies, **design)
    ends = [plain.confint(each) for each in ("theta", *(design["moderators"] or ()))]
    expected = np.transpose([DESIGNS[name]["lower"], DESIGNS[name]["upper"]])
    np.testing.assert_allclose(ends, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", ["even", "dominant", "two"])
def test_few_degrees_of_freedom_get_one_caveat(name):
    studies, design = arguments(name)
    notes = [note for note in jc.fit(*studies, **design).notes if "of freedom for" in note]
    assert len(notes) == (DESIGNS[name]["df"][0] < 4)


def test_two_clusters_leave_a_selection_model_as_unsure_as_random_effects():
    studies, design = arguments("two")
    widths = (
        np.ptp(method(*studies, **design).confint()) for method in (jc.fit, jc.random_effects)
    )
    assert next(widths) > 0.9 * next(widths)


def test_clusters_widen_only_the_part_that_random_effects_has_too():
    studies, design = arguments("even")
    fits = jc.fit(*studies), jc.fit(*studies, **design)
    plain = jc.random_effects(*studies), jc.random_effects(*studies, **design)
    widening, in_random_effects = (
        np.ptp(b.confint()) / np.ptp(a.confint()) for a, b in (fits, plain)
    )
    assert 1 < widening < in_random_effects
    at_ends = [fits[1].lr_test(theta=end).p_value for end in fits[1].confint()]
    np.testing.assert_allclose(at_ends, 0.05, atol=1e-4)
