"""A NaN has derivatives that are NaN, and leaves those of other results alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import real_data

import jaxcopas as jc
from jaxcopas.models import Logistic, NoSelection, Step

Y, SE = real_data("egger2001")
pytestmark = pytest.mark.usefixtures("x64")


def check(function, good, bad):
    """Of ``function(shared, own)``, which `own` at `bad` makes NaN."""

    def rows(shared):
        return jax.vmap(function, (None, 0))(shared, jnp.array([good, bad]))

    @jax.jit
    def all_ways(shared):
        values, pull = jax.vjp(rows, shared)
        return values, jax.jacfwd(rows)(shared), jax.vmap(pull)(jnp.eye(2))[0]

    (values, *slopes), above, below = (all_ways(x) for x in (0.3, 0.3 + 1e-5, 0.3 - 1e-5))
    assert np.isnan([values[1], slopes[0][1], slopes[1][1]]).all()
    expected = (above[0][0] - below[0][0]) / 2e-5
    assert abs(expected) > 1e-3
    np.testing.assert_allclose([slopes[0][0], slopes[1][0]], expected, rtol=1e-4)


def loglik(theta, first_se, likelihood=jc.conditional_loglik):
    return likelihood((-0.7, 0.2, -0.5, 0.3, theta), Y, jnp.array(SE).at[0].set(first_se))


@pytest.mark.parametrize("bad", [-1.0, np.nan])
def test_a_likelihood(bad):
    check(loglik, 0.5, bad)


def test_a_likelihood_at_a_count_that_is_nan():
    check(lambda theta, N: jc.loglik(N, 0.6, (0, 0.1, -0.5, 0.3, theta), Y, SE), 30.0, np.nan)


def test_a_likelihood_of_impossible_counts():
    def of_means(shift, size):
        studies = jc.sampling.SMD(Y + shift, jnp.full(len(Y), size), np.full(len(Y), 20.0))
        return jc.conditional_loglik((0.3, 0.1), studies, model=NoSelection())

    check(of_means, 20.0, -5.0)


def test_second_derivatives_and_directions_that_cancel():
    def both(x):
        return loglik(x[0] + x[1], -1.0)

    assert np.isnan(jax.jit(jax.hessian(both))(jnp.ones(2))).all()
    moved = jax.jvp(lambda x: loglik(*x), (jnp.array([0.3, -1.0]),), (jnp.array([1.0, -1.0]),))
    assert np.isnan(moved[1])


def test_a_model_may_close_over_what_is_differentiated():
    def value(weight):
        class Mine(Logistic):
            def probability(self, own, y, se, mean, tau2):
                return super().probability([weight], y, se, mean, tau2)

        return jc.conditional_loglik((1, 0.3, 0.1), Y, SE, model=Mine())

    expected = (value(jnp.array(0.4 + 1e-6)) - value(jnp.array(0.4 - 1e-6))) / 2e-6
    assert jax.grad(value)(0.4) == pytest.approx(float(expected), rel=1e-6)


def test_simulated_effects():
    check(lambda theta, tau: jc.simulate(0, (0, 1, 0.2, tau, theta), 5)[0].sum(), 0.2, -1.0)

    def first_of_two(theta):
        return jc.simulate(0, (0, 1, 0.2, 0.1, theta), 1, 2, se=[[0.3], [np.nan]])[0][0, 0]

    assert jax.grad(first_of_two)(0.3) == 1


@pytest.mark.slow
def test_simulated_trials():
    def total(theta, tau):
        trials = jc.Trials("SMD", n1=20, n2=20)
        return jc.simulate(0, (tau, theta), 3, trials=trials, model=NoSelection())[0].g.sum()

    check(total, 0.2, -1.0)


@pytest.mark.slow
def test_an_estimate_with_a_weight_outside_its_bounds():
    def value(scale, weight):
        hold = {"weight1": 1, "weight2": weight}
        return jc.estimate(scale * Y, SE, model=Step(monotone=False), hold=hold).loglik

    check(value, 0.5, 1.01)
