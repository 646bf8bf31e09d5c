"""A user's classes and functions are fitted as they are written, and the region is kept."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats
from support import real_data

import jaxcopas as jc
from jaxcopas.models import Copas, Custom, Probit, Step

Y, SE = real_data("raudenbush1985")


class SureToAppear(Copas):
    """Copas's parameters, but a π that takes no notice of ρ or of the result."""

    def log_probability(self, own, y, se, mean, tau2):
        return jc.log_ndtr(own[0] + own[1] / se) + 0 * y

    def miss(self, own, se, mean, tau2):
        return -jnp.expm1(jc.log_ndtr(own[0] + own[1] / se))


def test_a_subclass_of_copas_is_fitted_with_its_own_chance_of_publication():
    y, se = real_data("egger2001")
    unselected = jc.random_effects(y, se, method="ML").theta
    assert abs(jc.fit(y, se, selection=(-0.7, 0.2)).theta - unselected) > 0.1
    fit = jc.fit(y, se, model=SureToAppear(), selection=(-0.7, 0.2))
    assert fit.theta == pytest.approx(unselected, abs=1e-5)


def test_a_subclass_that_changes_the_chance_loses_its_parents_closed_form(x64):
    class Halved(Probit):
        def probability(self, own, y, se, mean, tau2):
            return 0.5 * super().probability(own, y, se, mean, tau2)

    at = jnp.array([0.3, 1.0]), jnp.array([0.2]), jnp.array(0.1), jnp.array(0.04)
    np.testing.assert_allclose(1 - Halved().miss(*at), (1 - Probit().miss(*at)) / 2, atol=1e-4)


def test_a_model_that_is_nan_inside_its_bounds_is_refused():
    def with_a_hole(p, y, se):
        chance = jnp.where(y / se > 1.96, 1, p["w"])
        return jnp.where((p["w"] > 0.1) & (p["w"] < 0.45), jnp.nan, chance)

    def q(p, se):
        below = jax.scipy.special.ndtr((1.96 * se - p["theta"]) / jnp.sqrt(p["tau2"] + se**2))
        return 1 - (1 - p["w"]) * below

    model = Custom(with_a_hole, {"w": 0.5}, {"w": (0.01, 1)}, q=q)
    with pytest.raises(jc.InputError, match=r"at w = 0\.[1-4].*NaN"):
        jc.fit(Y, SE, model=model).confint()


def test_the_floor_on_the_share_published_holds_for_many_studies():
    y, se, published = jc.simulate(0, (-1, 1, 0.3, 0.1), 1200, model=Probit())
    fit = jc.fit(y[published][:380], se[published][:380], model=Probit(), min_probability=0.9)
    assert fit.converged and "min_probability" in fit.active_bounds
    assert 0.895 <= fit.alpha <= 0.91


def test_a_monotone_steps_first_weight_is_no_degree_of_freedom():
    fit = jc.fit(Y, SE, model=Step(), method="conditional", calibration="chi2")
    both = fit.lr_test(weight1=1, weight2=0.1)
    assert both.df == 1
    assert both.p_value == pytest.approx(stats.chi2.sf(fit.lr_test(weight2=0.1).statistic, 1))


def test_held_weights_give_vevea_and_woods_estimate():
    def loss(x):
        sd = np.hypot(x[0], SE)
        q = 0.3 + 0.7 * stats.norm.sf(stats.norm.ppf(0.975) * SE, x[1], sd)
        return -np.sum(stats.norm.logpdf(Y, x[1], sd) - np.log(q))

    best = optimize.minimize(loss, (0.1, 0), method="Nelder-Mead", tol=1e-12)
    fit = jc.fit(Y, SE, model=Step(), method="conditional", hold={"weight2": 0.3})
    assert (fit.tau, fit.theta) == pytest.approx((abs(best.x[0]), best.x[1]), abs=1e-5)
