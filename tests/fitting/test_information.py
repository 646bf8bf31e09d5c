import numpy as np
import pytest
from scipy import integrate, stats
from support import GAMMA, STRONG, central_difference, estimates, printed_loglik, real_data

import jaxcopas as jc

Y, SE = real_data("egger2001")
CURVE = (-0.7, 0.05)


def scaled(matrix, by):
    root = np.sqrt(np.diag(by))
    return matrix / np.outer(root, root)


@pytest.fixture(scope="module")
def large():
    data = jc.simulate(5, STRONG, 75_000)
    return data, jc.fit(*data)


@pytest.mark.slow
def test_observed_and_expected_information_agree_at_large_n(large):
    (_, se, mask), fit = large
    theory = jc.expected_information(STRONG)
    observed, expected = (fit.information(kind).matrix for kind in ("observed", "expected"))
    np.testing.assert_allclose(scaled(observed, expected), scaled(expected, expected), atol=0.02)
    weights = fit.weights()[np.isfinite(fit.weights())]
    at_fit = jc.expected_information(fit.gamma, se[mask], weights).omega
    np.testing.assert_allclose(scaled(expected, expected), scaled(at_fit, expected), atol=1e-8)
    truth = np.array([75_000, theory.alpha, *STRONG])
    assert (np.abs(estimates(fit) - truth) < 3.5 * np.array(fit.standard_errors())).all()


def test_the_default_standard_errors_are_the_papers():
    z = np.linspace(-8, 8, 2001)
    on_grid = jc.expected_information(STRONG, abs(0.25 + 0.5**0.5 * z), stats.norm.pdf(z)).omega
    default = jc.expected_information(STRONG).omega
    np.testing.assert_allclose(scaled(default, on_grid), scaled(on_grid, on_grid), atol=1e-6)


def test_distributions_approach_the_truth(large):
    (y, se, mask), fit = large
    points = np.linspace(0.05, 2, 12)
    for kind in ("empirical", "ipw"):
        for estimate, everything in ((fit.se_cdf, se), (fit.effect_cdf, y)):
            truth = (everything[:, None] <= points).mean(axis=0)
            uncorrected = (everything[mask, None] <= points).mean(axis=0)
            assert np.abs(estimate(points, kind) - truth).max() < 0.02
            assert np.abs(uncorrected - truth).max() > 0.04


@pytest.mark.parametrize("gamma", [GAMMA, STRONG, (-1, 0.6, -0.99, 0.05, 0)])
def test_proposition_1(gamma):
    theory = jc.expected_information(gamma)
    assert theory.sigma2 == pytest.approx(theory.sigma2_c, rel=1e-6)
    np.testing.assert_allclose(theory.covariance[2:, 2:], np.linalg.inv(theory.V_c), rtol=1e-5)


def test_v_c_is_the_papers_four_terms():
    errors, weights = np.array([0.2, 0.5, 1.1]), np.array([0.5, 0.3, 0.2])

    def f1(g, t, s):
        variance = g[3] ** 2 + s * s
        top = g[0] + g[1] / s + g[2] * s * (t - g[4]) / variance
        return stats.norm.cdf(top / np.sqrt(1 - g[2] ** 2 * s * s / variance))

    def f2(g, t, s):
        return stats.norm.pdf(t, g[4], np.hypot(g[3], s))

    def f3(g, t, s):
        return stats.norm.cdf(g[0] + g[1] / s) + 0 * t

    t, expected = np.linspace(-8, 9, 3001), 0
    for s, weight in zip(errors, weights, strict=True):
        a, b, c = (f(STRONG, t, s) for f in (f1, f2, f3))
        da, db, dc = (
            central_difference(lambda g, f=f, s=s: f(g, t, s), STRONG) for f in (f1, f2, f3)
        )
        terms = sum(
            np.einsum("t,ti,tj->tij", factor + 0 * t, left, right)
            for factor, left, right in [(b / a, da, da), (a / b, db, db), (1, da, db), (1, db, da)]
        )
        expected += weight * (integrate.simpson(terms, t, axis=0) - np.outer(dc[0], dc[0]) / c[0])
    np.testing.assert_allclose(jc.expected_information(STRONG, errors, weights).V_c, expected, 1e-6)


def test_standard_errors_are_the_curvature_of_the_printed_formula():
    fit = jc.fit(Y, SE, selection=CURVE)
    free, point = [0, 1, 4, 5, 6], estimates(fit)
    sizes = np.array([50, 0.02, 0.3, 1, 1])

    def loglik(move):
        return printed_loglik(point + np.eye(7)[free].T @ (sizes * move), Y, SE)

    hessian = central_difference(lambda x: central_difference(loglik, x, 1e-4), np.zeros(5), 1e-4)
    expected = np.linalg.inv(-hessian) * np.outer(sizes, sizes)
    np.testing.assert_allclose(fit.covariance()[np.ix_(free, free)], expected, rtol=1e-3, atol=1e-6)
    assert np.isnan(fit.standard_errors().gamma1)
    margin = 1.959964 * np.sqrt(expected[-1, -1]) * np.array([-1, 1])
    np.testing.assert_allclose(fit.confint("theta", method="wald"), fit.theta + margin, rtol=1e-3)


def test_no_number_is_given_where_it_would_mean_nothing():
    with pytest.warns(jc.CopasWarning, match=r"on a bound \(min_probability"):
        assert np.isnan(jc.fit(Y, SE).confint(method="wald")).all()
    fits = jc.fit_batch([real_data("bcg"), (Y, SE)])
    assert "no selection" in fits.information().problem[0]
    assert np.isnan(fits.information().covariance).all()
    with pytest.warns(jc.CopasWarning, match="singular"):
        assert np.isnan(jc.expected_information((-0.6, 0.8, 0, 0.5, 0.4)).sigma2)


def test_weights_are_the_papers_and_keep_their_slots():
    y, se = (np.stack([np.insert(a, 3, np.nan), np.append(a, np.nan)]) for a in (Y, SE))
    fits = jc.fit_batch(y, se, ~np.isnan(y), selection=CURVE)
    fit, chance = fits[0], stats.norm.cdf(CURVE[0] + CURVE[1] / SE)
    lam = (fit.N - 16) / (16 * (1 - fit.alpha))
    np.testing.assert_allclose(fit.weights(), 1 / (16 * (1 + lam * (chance - fit.alpha))))
    np.testing.assert_allclose(fit.weights("ipw"), 1 / chance / (1 / chance).sum())
    np.testing.assert_allclose(fits.weights()[0], np.insert(fit.weights(), 3, np.nan))
    assert fits.se_cdf([SE.min(), 9])[1] == pytest.approx([fit.weights()[-1], 1])
    np.testing.assert_allclose(jc.fit(*real_data("bcg")).weights(), 1 / 13)
