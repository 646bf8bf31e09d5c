import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcopas.fitting.intervals import start_walk
from jaxcopas.optimize.problem import Optimum
from jaxcopas.runtime.trees import choose

ROOTS = np.geomspace(0.05, 50, 300)


def start(height, xp):
    zero = xp.zeros(len(ROOTS))
    peaks = Optimum(*xp.zeros((6, len(ROOTS)), int))
    return start_walk(zero, zero + np.inf, zero + 1, zero, height(zero), peaks), peaks


def advance(walk, peaks, height):
    proposed, position = walk.propose()
    return choose(walk.done, walk, proposed.record(position, height(position / ROOTS), peaks))


def ends_of(height):
    """Where a walk from 0 puts the root of ``height(position / root)``, as a share of it."""
    walk, peaks = start(height, np)
    with np.errstate(all="ignore"):
        for _ in range(400):
            walk = advance(walk, peaks, height)
    assert walk.done.all()
    return walk.root / ROOTS


def test_the_traced_walk_takes_the_same_steps(x64):
    def height(x):
        return x**3 - 1

    walk, peaks = start(height, jnp)
    walk = jax.lax.while_loop(lambda w: ~w.done.all(), lambda w: advance(w, peaks, height), walk)
    np.testing.assert_allclose(walk.root / ROOTS, ends_of(height), rtol=1e-11)


@pytest.mark.parametrize("height", [lambda x: x**3 - 1, lambda x: np.sqrt(x + 1) - np.sqrt(2)])
def test_a_smooth_crossing_is_found_to_rounding(height):
    np.testing.assert_allclose(ends_of(height), 1, atol=2e-7)


@pytest.mark.parametrize("kink", [-2e-3, -3e-4, -2e-5, 2e-5, 3e-4])
@pytest.mark.parametrize("ratio", [0.05, 20])
def test_a_kink_or_a_jump_neither_fools_nor_stalls_the_walk(kink, ratio):
    def bent(x):
        return np.where(x - 1 > kink, ratio, 1) * (x - 1 - kink)

    def jumping(x):
        return x - 1 - abs(kink) + ratio * (x > 1)

    # The look beyond a crossing resolves no less than this.
    for height in (lambda x: bent(x) - bent(1.0), jumping):
        np.testing.assert_allclose(ends_of(height), 1, atol=1e-4)
