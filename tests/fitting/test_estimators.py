import numpy as np
import pytest
from scipy import optimize, special, stats
from support import STRONG, central_difference, estimates, printed_h2, real_data

import jaxcopas as jc

Y, SE = real_data("egger2001")
CURVE = (-0.7, 0.05)


def conditional(gamma, y=Y, se=SE):
    return printed_h2(gamma, y, se) - special.log_ndtr(gamma[0] + gamma[1] / se).sum()


def test_at_a_held_curve_full_and_conditional_agree():
    full, fit = (jc.fit(Y, SE, selection=CURVE, method=m) for m in ("full", "conditional"))
    np.testing.assert_allclose(fit.gamma, full.gamma, rtol=1e-9)
    np.testing.assert_allclose(fit.confint("theta"), full.confint("theta"), rtol=1e-6)
    chance = stats.norm.cdf(CURVE[0] + CURVE[1] / SE)
    assert fit.N == pytest.approx((1 / chance).sum())
    assert fit.loglik == pytest.approx(conditional(fit.gamma))
    # The Horvitz–Thompson variance.
    assert fit.standard_errors().N ** 2 == pytest.approx(((1 - chance) / chance**2).sum())
    assert fit.confint("N").method == "wald"
    with pytest.raises(jc.InputError, match="not a parameter of the conditional"):
        fit.lr_test(N=30)


def test_conditional_maximum_is_that_of_a_global_search():
    def loss(x):
        return -conditional((x[0] - x[1] / SE.max(), *x[1:]))

    box = [(stats.norm.ppf(0.1), 4), (0, 10 * np.median(SE)), (-0.99, 0.99), (0, 1), (-2, 1)]
    rng = np.random.default_rng(0)
    starts = rng.uniform(*np.transpose(box), (20, 5)) * [0.5, 0.1, 1, 1, 1]
    best = min(optimize.minimize(loss, start, bounds=box).fun for start in starts)
    assert jc.fit(Y, SE, method="conditional").loglik == pytest.approx(-best, abs=1e-5)


@pytest.mark.slow
def test_theorem_2_by_the_delta_method():
    y, se, mask = jc.simulate(0, STRONG, 100, 12)
    fits = jc.fit_batch(y, se, mask, method="conditional")
    fit = next(fit for fit in fits if not (fit.at_bound() or fit.no_selection))
    y, se = fit.studies.y, fit.studies.se

    def score(gamma):
        return central_difference(lambda g: conditional(g, y, se), gamma, 1e-4)

    covariance = np.linalg.inv(-central_difference(score, fit.gamma, 1e-4))
    np.testing.assert_allclose(fit.covariance()[2:, 2:], covariance, rtol=2e-3)
    slope = central_difference(lambda g: (1 / special.ndtr(g[0] + g[1] / se)).sum(), fit.gamma)
    chance = special.ndtr(fit.gamma1 + fit.gamma2 / se)
    variance = ((1 - chance) / chance**2).sum() + slope @ covariance @ slope
    np.testing.assert_allclose(fit.covariance()[0, [0, 6]], [variance, slope @ covariance[4]], 2e-3)


def em_parts(gamma):
    variance = gamma[3] ** 2 + SE**2
    top = gamma[0] + gamma[1] / SE + gamma[2] * SE * (Y - gamma[4]) / variance
    v = top / np.sqrt(1 - gamma[2] ** 2 * SE**2 / variance)
    density = stats.norm.logpdf(Y, gamma[4], np.sqrt(variance))
    return special.log_ndtr(v) + density, special.log_ndtr(-v) + density


def test_em_and_louis_match_a_plain_implementation():
    gamma = start = (0.6, 0.03, -0.4, 0.4, -0.6)

    def complete(g):
        return np.sum(em_parts(g)[0] + missing * em_parts(g)[1])

    for _ in range(30):
        missing = np.exp(np.diff(em_parts(gamma), axis=0)[0])
        gamma = optimize.minimize(lambda g: -complete(g), gamma, jac="3-point", tol=1e-8).x
    fit = jc.fit(Y, SE, method="em", start=start)
    assert fit.converged
    np.testing.assert_allclose(fit.gamma, gamma, atol=1e-5)

    hessian = central_difference(lambda g: central_difference(complete, g, 1e-4), gamma, 1e-4)
    score = central_difference(lambda g: em_parts(g)[1], gamma)
    louis = -hessian - (score.T * missing * (1 + missing)) @ score
    np.testing.assert_allclose(louis[:3, :3], 0, atol=1e-2)
    np.testing.assert_allclose(fit.information().matrix * fit.N, louis[3:, 3:], rtol=1e-3)
    assert fit.confint("theta").method == "wald"
    with pytest.raises(jc.InputError, match="no standard error"):
        fit.confint("rho")


def test_the_papers_recipe_holds_the_em_curve_and_says_so():
    em, fit = jc.fit(Y, SE, method="em"), jc.fit(Y, SE, selection="em")
    np.testing.assert_allclose(estimates(fit), estimates(jc.fit(Y, SE, selection=em.gamma[:2])))
    assert "depends on its start" in em.notes[0]
    assert "too narrow" in repr(fit) and "too narrow" in repr(
        jc.fit_batch([Y], [SE], selection="em")
    )
    assert jc.fit(-Y, SE, method="em").theta == pytest.approx(-em.theta)
    assert fit.leave_one_out().theta[2] == pytest.approx(
        jc.fit(np.delete(Y, 2), np.delete(SE, 2), selection="em").theta
    )


def test_bias_test_is_seeded_and_tells_bias_from_none():
    fits = jc.fit_batch([(Y, SE), real_data("bcg")])
    test = fits.bias_test(199, key=3)
    assert test.p_value[1] > 0.2
    assert fits[1].bias_test(19, calibration="chi2").p_value == 1
    biased = jc.simulate(0, (-1.2, 0.3, 0.95, 0, 0), 130, se=np.linspace(0.1, 1, 130))
    assert jc.fit(*biased).bias_test(199).p_value <= 0.01
    plain = jc.random_effects(Y, SE)
    null = printed_h2((50, 0, 0, plain.tau, plain.theta), Y, SE)
    assert test.statistic[0] == pytest.approx(
        2 * (jc.fit(Y, SE, method="conditional").loglik - null)
    )
    assert fits[0].bias_test(199, key=3).p_value == test.p_value[0]


@pytest.mark.parametrize("name", ["theta", "N"])
def test_bootstrap_agrees_with_chi_squared_where_that_holds(name):
    fit = jc.fit(*jc.simulate(4, STRONG, 80), selection=STRONG[:2])
    value = round(fit.confint(name, 0.7).upper, 0 if name == "N" else 3)
    exact = fit.lr_test(**{name: value}).p_value
    drawn = fit.lr_test(**{name: value}, calibration="bootstrap", replicates=2000).p_value
    # Three Monte Carlo errors.
    assert drawn == pytest.approx(exact, abs=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": STRONG}, "where EM begins"),
        ({"method": "em", "start": (0, 0, 2, 0, 0)}, "start's rho"),
        ({"method": "em", "selection": "em"}, "takes no"),
        ({"selection": "ml"}, "named selection"),
        ({"solver": "simplex"}, "solver must be"),
        ({"penalty": lambda p: p.mu}, "fields N, alpha"),
        ({"penalty": lambda p: np.ones(2) * p.rho}, "one number"),
        ({"penalty": lambda p: -p.N, "method": "conditional"}, "not parameters"),
    ],
)
def test_impossible_options_are_named(options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.fit(Y, SE, **options)


def test_a_bound_on_rho_does_not_cost_n_its_interval_at_a_known_curve():
    fit = jc.fit(Y, SE, selection=(0.23, 0.05), method="conditional")
    chance = stats.norm.cdf(0.23 + 0.05 / SE)
    assert fit.active_bounds == ("max_rho",)
    margin = 1.959964 * np.sqrt(((1 - chance) / chance**2).sum())
    assert fit.confint("N").upper == pytest.approx(fit.N + margin)
