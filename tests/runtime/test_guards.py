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


@pytest.fixture
def setting():
    """Changes a global setting of JAX for one test."""
    before = {}

    def change(name, value):
        if name not in jax.config.values:
            pytest.skip(f"this JAX has no {name}")
        before[name] = jax.config.values[name]
        jax.config.update(name, value)

    yield change
    for name, value in before.items():
        jax.config.update(name, value)


@pytest.mark.parametrize(
    ("name", "value"), [("jax_random_seed_offset", 7), ("jax_default_prng_impl", "rbg")]
)
def test_a_seed_gives_the_same_data_whatever_keys_jax_would_make(name, value, setting, x64):
    seeds = 0, -3, 2**40 + 5, np.int32(-3), np.uint8(9)
    expected = [jc.simulate(jax.random.key(seed), GAMMA, 5)[0] for seed in seeds]
    words = np.asarray(jax.random.PRNGKey(0))
    setting(name, value)
    traced = jax.jit(lambda seed: jc.simulate(seed, GAMMA, 5)[0])
    np.testing.assert_array_equal([jc.simulate(seed, GAMMA, 5)[0] for seed in seeds], expected)
    np.testing.assert_allclose([traced(seed) for seed in seeds[:4]], expected[:4], rtol=1e-12)
    np.testing.assert_array_equal(jc.simulate(words, GAMMA, 5)[0], expected[0])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("jax_threefry_partitionable", False),
        ("jax_random_normal_mode", "high"),
        ("jax_legacy_random_uniform", False),
    ],
)
def test_a_setting_that_would_change_the_draws_is_refused(name, value, setting, x64):
    setting(name, value)
    with pytest.raises(jc.InputError, match=name):
        jax.jit(lambda seed: jc.simulate(seed, GAMMA, 5))(0)
    if name != "jax_threefry_partitionable":
        with pytest.raises(jc.InputError, match=name):
            jc.simulate(0, GAMMA, 5)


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
