import jax
import numpy as np
import pytest
from support import FULL, central_difference, printed_h2, printed_loglik, real_data

import jaxcopas as jc

pytestmark = pytest.mark.usefixtures("x64")

Y, SE = real_data("hackshaw1998")
POINT = np.array([69.4, 0.69, 0.03, 0.16, -0.6, 0.15, 0.2])


def loglik(p, y=Y, se=SE, mask=None):
    return jc.loglik(p[0], p[1], p[2:], y, se, mask)


gradient, hessian = jax.jit(jax.grad(loglik)), jax.jit(jax.hessian(loglik))


@pytest.mark.parametrize("name", FULL)
def test_reference_points(name):
    y, se = real_data(name)
    padded = [np.pad(a, (0, 48 - len(y))) for a in (y, se, np.ones(len(y), bool))]
    for point in FULL[name]["points"]:
        value = jc.loglik(point["N"], point["alpha"], point["gamma"], *padded)
        assert value == pytest.approx(point["loglik"], abs=1e-6)


def test_derivatives_match_finite_differences_of_the_printed_formula():
    expected = central_difference(lambda p: printed_loglik(p, Y, SE), POINT, 1e-6)
    np.testing.assert_allclose(gradient(POINT), expected, rtol=1e-6)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(loglik))(POINT), gradient(POINT), rtol=1e-11)
    expected = central_difference(gradient, POINT, 1e-6)
    np.testing.assert_allclose(hessian(POINT), expected, rtol=1e-6, atol=1e-6)


def test_masked_slots_reach_no_value_or_derivative():
    y, se = np.append([np.nan, np.inf, 0], Y), np.append([np.nan, -1, 0], SE)
    mask = np.arange(len(y)) >= 3
    np.testing.assert_allclose(hessian(POINT, y, se, mask), hessian(POINT), rtol=1e-10)
    value, by_data = jax.jit(jax.value_and_grad(loglik, (1, 2)))(POINT, y, se, mask)
    assert value == pytest.approx(printed_loglik(POINT, Y, SE), abs=1e-10)
    assert (np.array(by_data)[:, :3] == 0).all()
    expected = central_difference(lambda s: printed_loglik(POINT, Y, s), SE, 1e-6)
    np.testing.assert_allclose(by_data[1][3:], expected, rtol=1e-5, atol=1e-6)


def test_every_alpha_up_to_and_past_the_edge_of_its_range():
    chances = np.asarray(jax.scipy.special.ndtr(POINT[2] + POINT[3] / SE))
    shares = np.array([-0.1, 1e-6, 1e-3, 0.1, 0.5, 0.9, 0.999, 1 - 1e-6, 1.05])
    points = np.tile(POINT, (len(shares), 1))
    points[:, 1] = chances.min() + shares * np.ptp(chances)
    expected = [printed_loglik(point, Y, SE) for point in points]
    np.testing.assert_allclose(jax.vmap(loglik)(points), expected, rtol=1e-9)


def test_limits_and_impossible_arguments():
    certain = (50.0, 0.0, 0.3, 0.15, 0.2)
    assert jc.loglik(37, 1, certain, Y, SE) == pytest.approx(printed_h2(certain, Y, SE))
    flat = (0.0, 0.0, 0.3, 0.15, 0.2)
    assert jc.loglik(37, 0.5, flat, Y, SE) == pytest.approx(printed_h2(flat, Y, SE))
    assert jc.loglik(36.5, POINT[1], POINT[2:], Y, SE) == -np.inf
    assert np.isnan(jc.loglik(np.nan, POINT[1], POINT[2:], Y, SE))
    assert np.isnan(loglik(POINT, Y, -SE))
    with pytest.raises(ValueError, match="the 5 values"):
        jc.loglik(50, 0.7, (1, 2), Y, SE)
    with pytest.raises(ValueError, match="equal length"):
        loglik(POINT, Y, SE[1:])


def test_float32_is_followed_and_called_too_coarse():
    with jax.enable_x64(False), pytest.warns(UserWarning, match="float32"):
        value = loglik(POINT)
    assert value.dtype == np.float32
    assert float(value) == pytest.approx(printed_loglik(POINT, Y, SE), abs=1e-3)
