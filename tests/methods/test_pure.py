import jax
import numpy as np
import pytest
from support import central_difference, estimates, real_data

import jaxcopas as jc

pytestmark = pytest.mark.usefixtures("x64")


def test_estimate_under_jit_and_vmap_is_the_fit():
    sets = [real_data(name) for name in ("egger2001", "bcg", "raudenbush1985")]
    y, se = np.full((2, 4, 19), np.nan)
    for row, (effects, errors) in enumerate(sets):
        y[row, : len(effects)], se[row, : len(effects)] = effects, errors
    found = jax.jit(jax.vmap(jc.estimate))(y, se, ~np.isnan(y))
    fits = jc.fit_batch(sets)
    np.testing.assert_allclose(estimates(found)[:, :3], estimates(fits), rtol=1e-5, atol=1e-7)
    assert found.converged.tolist() == [True, True, True, False]
    assert found.no_selection.tolist() == [False, True, False, False]
    assert found.active_bounds["max_rho"].tolist() == [False, False, True, False]
    assert np.isnan(found.theta[3])


def test_estimate_refuses_float32():
    with jax.enable_x64(False), pytest.raises(jc.InputError, match="float32 is too coarse"):
        jc.estimate(*real_data("bcg"))


@pytest.mark.parametrize("name", ["egger2001", "raudenbush1985", "bcg"])
def test_influence_matches_refits_on_bounds_and_without_selection(name):
    y, se = real_data(name)
    fit, step = jc.fit(y, se), 1e-4 * se * np.eye(len(y))

    def slopes(ys, ses):
        theta, N = estimates(jc.fit_batch(ys, ses))[[6, 0]].reshape(2, 2, -1)
        return (theta[0] - theta[1]) / (2e-4 * se), (N[0] - N[1]) / (2e-4 * se)

    both = np.vstack([step, -step])
    by_y, by_se = slopes(y + both, se + 0 * both), slopes(y + 0 * both, se + both)
    for index, parameter in enumerate(("theta", "N")):
        expected = np.array([by_y[index], by_se[index]])
        np.testing.assert_allclose(
            fit.influence(parameter), expected, atol=2e-3 * abs(expected).max()
        )
    assert fit.influence().y.sum() == pytest.approx(1, abs=1e-8)
    assert fit.influence("tau").y.sum() == pytest.approx(0, abs=1e-8)


def test_forward_and_reverse_derivatives_in_data_curve_and_penalty():
    y, se = real_data("egger2001")

    def results(p):
        found = jc.estimate(
            y + p[0] * se, se * p[1], selection=p[2:4], penalty=lambda q: -p[4] * q.rho**2
        )
        return jax.numpy.stack([found.theta, found.tau, found.rho, found.N, found.loglik])

    value, forward, reverse = (jax.jit(f(results)) for f in (lambda f: f, jax.jacfwd, jax.jacrev))
    inside, on_bound = np.array([0, 1, -0.7, 0.05, 0.3]), np.array([0, 1, 0.23, 0.05, 0.01])
    assert value(on_bound)[2] == pytest.approx(-0.99, abs=1e-14)
    for point in (inside, on_bound):
        expected = central_difference(value, point, 1e-4)
        np.testing.assert_allclose(forward(point), expected, rtol=1e-3, atol=1e-4)
        np.testing.assert_allclose(reverse(point), forward(point), rtol=1e-8, atol=1e-10)


def test_leave_one_out_is_exact():
    sets = [real_data("egger2001"), real_data("bcg")]
    without = jc.fit_batch(sets).leave_one_out()
    assert len(without) == 29
    for row, (y, se), study in ((15, sets[0], 15), (17, sets[1], 1)):
        refit = jc.fit(np.delete(y, study), np.delete(se, study))
        np.testing.assert_allclose(estimates(without)[:, row], estimates(refit), rtol=1e-9)
