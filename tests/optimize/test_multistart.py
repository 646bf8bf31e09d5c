import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcopas as jc
from jaxcopas.optimize.multistart import run_starts
from jaxcopas.runtime.device import map_first

pytestmark = pytest.mark.usefixtures("x64")

STARTS = jnp.array([1.3, 1.9, 0.6, -1.4, -0.7])


@jax.jit
def two_wells(tilts, leads, slack, enough=-jnp.inf):
    """Minima near ±1. A positive tilt makes the left one lower, by about twice as much."""
    solver = jc.BoundedNewton(lambda x, tilt: (3 * (x**2 - 1) ** 2 + tilt * x).sum())

    def task(index):
        return STARTS[index % 5, None], (jnp.array([-3.0]), jnp.array([3.0])), tilts[index // 5]

    return run_starts(solver, task, jnp.ones((len(tilts), 5), bool), leads, 4, slack, None, enough)


def test_giving_up_saves_steps_and_loses_no_minimum():
    tilts, first = jnp.array([-1, -0.2, 0.01, 1]), jnp.arange(5) == 0
    every, quick = two_wells(tilts, jnp.ones(5, bool), 0.0), two_wells(tilts, first, 0.0)
    np.testing.assert_allclose(quick.value.min(axis=1), every.value.min(axis=1), atol=1e-12)
    assert (quick.steps.sum(axis=1) < every.steps.sum(axis=1)).all()
    # The worse well is left half descended, unless it is within the slack.
    assert quick.error[0, 3] > 1e-8 > two_wells(tilts, first, 3.0).error[0, 3]
    np.testing.assert_array_equal(two_wells(tilts[::-1], first, 0.0).steps[::-1], quick.steps)


def test_a_leader_that_is_low_enough_ends_its_own_problem_only():
    found = two_wells(jnp.ones(2), jnp.arange(5) == 0, 0.0, jnp.array([1.5, 0.5]))
    assert (found.steps[0, 1:] == 0).all() and 0.5 < found.value[0, 0] < 1.5
    assert found.value[1].min() < -1


@pytest.mark.parametrize(("count", "reached"), [(0, 0), (5, 8), (10, 10)])
def test_only_the_tiles_in_use_are_mapped(count, reached):
    found = map_first(lambda a, b: a * b, jnp.array(count), 4, jnp.arange(1, 11), jnp.full(10, 2))
    np.testing.assert_array_equal(found, 2 * np.arange(1, 11) * (np.arange(10) < reached))
