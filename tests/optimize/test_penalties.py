"""Penalties on models other than Copas's, against SciPy's maximum of the formula written out."""

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats
from support import real_data

import jaxcopas as jc

pytestmark = pytest.mark.slow

Y, SE = real_data("egger2001")
Y, STEP, CUT = -Y, jc.models.Step(), stats.norm.isf(0.025)


def step_terms(weight, tau, theta):
    """Σ [log π + log f2] without 2π, and each study's chance of publication."""
    sd = np.hypot(tau, SE)
    each = np.log(np.where(Y / SE > CUT, 1, weight) / sd) - 0.5 * ((Y - theta) / sd) ** 2
    return each.sum(), 1 - (1 - weight) * stats.norm.cdf(CUT * SE, theta, sd)


def conditional(weight, tau, theta):
    h2, q = step_terms(weight, tau, theta)
    return h2 - np.log(q).sum()


def full(N, alpha, weight, tau, theta):
    (h2, q), n = step_terms(weight, tau, theta), len(Y)
    centred = q - alpha
    if not centred.min() < 0 < centred.max():
        return -1e6
    bracket = (1 / n - 1) / centred.max(), (1 / n - 1) / centred.min()
    multiplier = optimize.brentq(lambda at: (centred / (1 + at * centred)).sum(), *bracket)
    ways = special.gammaln(N + 1) - special.gammaln(n + 1) - special.gammaln(N - n + 1)
    return ways + (N - n) * np.log1p(-alpha) + h2 - np.log1p(multiplier * centred).sum()


def maximum(function, start, box):
    for _ in range(6):
        options = {"xatol": 1e-9, "fatol": 1e-12}
        found = optimize.minimize(
            lambda p: -function(*p), start, method="Nelder-Mead", bounds=box, options=options
        )
        start = found.x
    return found.x, -found.fun


def toward_half(weight, tau, strength=20.0):
    return -strength * (weight - 0.5) ** 2 - 3 * tau**2


def on_parameters(p):
    return toward_half(p.weight2, p["tau"])


def penalised(weight, tau, theta):
    return conditional(weight, tau, theta) + toward_half(weight, tau)


BOX = [(0.01, 1), (0, 2), (-2, 2)]
OPTIONS = {"model": STEP, "method": "conditional", "penalty": on_parameters}


def test_a_penalised_fit_and_its_interval_are_those_of_the_formula():
    at, highest = maximum(penalised, (0.5, 0.3, 0.5), BOX)
    fit = jc.fit(Y, SE, calibration="chi2", **OPTIONS)
    assert fit.converged and fit.loglik == pytest.approx(highest, abs=1e-8)
    np.testing.assert_allclose([fit.weight2, fit.tau, fit.theta], at, atol=1e-5)
    for end in fit.confint():
        _, held = maximum(lambda *p, end=end: penalised(*p, end), at[:2], BOX[:2])
        assert 2 * (highest - held) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-5)
    fits = jc.fit_batch([(Y[:12], SE[:12]), (Y, SE)], **OPTIONS)
    assert fits.loglik[1] == pytest.approx(highest, abs=1e-8)


def test_the_pure_functions_take_it_and_differentiate_what_it_closes_over(x64):
    def theta(strength):
        penalty = {"penalty": lambda p: toward_half(p.weight2, p.tau, strength)}
        return jc.estimate(Y, SE, **OPTIONS | penalty).theta

    def by_scipy(strength):
        def function(weight, tau, theta):
            return conditional(weight, tau, theta) + toward_half(weight, tau, strength)

        return maximum(function, (0.5, 0.3, 0.5), BOX)[0][2]

    value, slope = jax.jit(jax.value_and_grad(theta))(20.0)
    assert value == pytest.approx(by_scipy(20.0), abs=1e-5)
    assert slope == pytest.approx(by_scipy(20.5) - by_scipy(19.5), rel=0.01)
    ends = jc.interval(Y, SE, **OPTIONS)
    np.testing.assert_allclose(ends[:2], jc.fit(Y, SE, **OPTIONS).confint(), atol=1e-5)


def test_a_penalty_may_read_the_counts():
    def on_counts(N, alpha):
        return -(((N - 30) / 5) ** 2) - 30 * (alpha - 0.6) ** 2

    def function(N, alpha, *rest):
        return full(N, alpha, *rest) + on_counts(N, alpha)

    box = [(len(Y), 200), (0.05, 0.99), *BOX]
    at, highest = maximum(function, (28, 0.6, 0.4, 0.3, 0.5), box)
    options = {"model": STEP, "method": "full", "calibration": "chi2"}
    fit = jc.fit(Y, SE, penalty=lambda p: on_counts(p.N, p.alpha), **options)
    assert fit.converged and fit.loglik == pytest.approx(highest, abs=1e-7)
    np.testing.assert_allclose([fit.N, fit.alpha, fit.weight2, fit.tau, fit.theta], at, atol=1e-3)
    others = np.delete(at, 1), box[:1] + BOX
    _, held = maximum(lambda N, *rest: function(N, 0.5, *rest), *others)
    assert fit.lr_test(alpha=0.5).statistic == pytest.approx(2 * (highest - held), abs=1e-5)


def test_a_penalty_that_names_another_models_parameter_is_refused():
    with pytest.raises(ValueError, match="N, alpha, weight1, weight2, tau, theta"):
        jc.fit(Y, SE, model=STEP, penalty=lambda p: p.rho)
