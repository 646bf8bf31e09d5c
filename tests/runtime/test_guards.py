import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from support import GAMMA

import jaxcopas as jc


@pytest.mark.parametrize(
    ("setting", "value"),
    [
        ("debug_nans", True),
        ("debug_infs", True),
        ("disable_jit", True),
        ("numpy_rank_promotion", "raise"),
        ("numpy_dtype_promotion", "strict"),
        ("threefry_partitionable", False),
    ],
)
def test_results_do_not_depend_on_jaxs_settings(setting, value):
    def results():
        fit = jc.fit(jc.load_example("egger2001"))
        return fit.theta, fit.lr_test(theta=0.0).statistic, *jc.simulate(1, GAMMA, 30, 2)

    with getattr(jax, setting)(value):
        found = results()
        assert getattr(jax.config, f"jax_{setting}") == value
    np.testing.assert_equal(found, results())


def test_a_seed_gives_the_draws_of_the_first_release():
    y, se, _ = jc.simulate(1, GAMMA, 30, 2)
    released = [2.0171134193974196, 0.7054420396457441, 0.7499058260161531]
    np.testing.assert_allclose([y[0, 0], y[1, 29], se[1, 29]], released, rtol=1e-13)


FORKS = """
import multiprocessing, jaxcopas as jc

def work(name):
    try:
        jc.simulate(1, (0, 0, 0, 0, 0), 5) if name == "simulate" else jc.fit(jc.load_example(name))
    except RuntimeError as error:
        return str(error)

def in_a_fork(name):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(pool.apply_async(work, [name]).get(100))

import jax
in_a_fork("simulate")
jax.numpy.ones(3).sum()
in_a_fork("simulate")
in_a_fork("egger2001")
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
def test_a_fork_works_before_jax_starts_and_is_refused_after():
    before, *after = subprocess.check_output([sys.executable, "-c", FORKS], text=True).splitlines()
    assert before == "None"
    assert ["with spawn" in message for message in after] == [True, True]
