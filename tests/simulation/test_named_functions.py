"""module:function in a design file, and the versions that a study records."""

import sys

import jax
import pytest

import jaxcopas as jc

MODULE = """
import numpy as np

def draw(rng, scenario):
    return scenario.theta + rng.normal(size=6), np.ones(6)

def first(y, se):
    return y[0]

def firsts(y, se, mask):
    return y[:, 0]

number = 3
"""
TOML = """
replicates = 3
generator = "own_study:draw"
estimators = ["own_study:first", {function = "own_study:firsts", name = "batched"}]
scenarios = {theta = 0.5}
"""


@pytest.fixture
def design(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    for folder in "one", "two":
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "own_study.py").write_text(MODULE)
        (tmp_path / folder / "design.toml").write_text(TOML)
    yield tmp_path / "one/design.toml"
    sys.modules.pop("own_study", None)


def test_functions_are_found_beside_the_design(design, tmp_path):
    rows = jc.run_study(design, tmp_path / "out", progress=False).replicates()
    assert rows.estimator.tolist() == ["own_study:first", "batched"] * 3
    assert rows.theta[::2].tolist() == rows.theta[1::2].tolist() and (rows.n == 6).all()
    with pytest.raises(jc.InputError, match="already has another module named 'own_study'"):
        jc.run_study(tmp_path / "two/design.toml", tmp_path / "other")


@pytest.mark.parametrize(
    ("right", "wrong", "cause"),
    [
        (":draw", ":drew", "cannot load the generator 'own_study:drew'"),
        ('"own_study:first"', '"ful:true"', "cannot load the estimator 'ful:true'"),
        (":firsts", ":number", "'own_study:number' is not a function"),
    ],
)
def test_a_wrong_name_is_refused(design, tmp_path, right, wrong, cause):
    design.write_text(TOML.replace(right, wrong))
    with pytest.raises(jc.InputError, match=cause):
        jc.run_study(design, tmp_path / "out")


def test_every_version_that_computed_results_is_recorded(design, tmp_path, monkeypatch):
    began = jax.__version__
    jc.run_study(design, tmp_path / "out", progress=False)
    monkeypatch.setattr(jax, "__version__", "99.0")
    assert jc.run_study(design, tmp_path / "out", progress=False).versions["jax"] == [began]
    design.write_text(TOML.replace("3", "4"))
    jc.run_study(design, tmp_path / "out", progress=False)
    assert jc.load_study(tmp_path / "out").versions["jax"] == [began, "99.0"]
