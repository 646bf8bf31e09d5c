import numpy as np
import pytest

from jaxcopas.inference.intervals import _Walk
from jaxcopas.search.problem import Peak

ROOTS = np.geomspace(0.05, 50, 300)


def ends_of(height):
    """Where a walk from 0 puts the root of ``height(position / root)``, as a share of it."""

    def peaks(count):
        return Peak(*np.zeros((6, count), int))

    zero = 0 * ROOTS
    walk = _Walk(zero, zero + np.inf, zero + 1, zero.copy(), height(zero), peaks(len(zero)))
    for _ in range(400):
        at = np.flatnonzero(~walk.done)
        position, _ = walk.propose(at)
        walk.record(at, position, height(position / ROOTS[at]), peaks(len(at)))
    assert walk.done.all()
    return walk.crossing / ROOTS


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
