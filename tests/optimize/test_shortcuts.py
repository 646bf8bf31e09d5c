import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit, ndtr
from support import STRONG, few_studies_allowed

import jaxcopas as jc
from jaxcopas.optimize import nodes
from jaxcopas.optimize.multistart import Starts
from jaxcopas.optimize.newton import Minimum


@pytest.mark.slow
def test_skipped_and_abandoned_runs_lose_no_maximum():
    rng, sets = np.random.default_rng(4), []
    for n in rng.integers(5, 33, 600):
        se = rng.lognormal(-1, 0.6, n)
        sets.append((rng.normal(se * rng.random(), np.hypot(se, rng.choice([0, 0.2, 1]))), se))
    with few_studies_allowed():
        quick = jc.fit_batch(sets)
        # With a penalty, every start is run to its end.
        thorough = jc.fit_batch(sets, penalty=lambda p: 0 * p.theta)
    np.testing.assert_allclose(quick.loglik, thorough.loglik, atol=1e-6)


@pytest.mark.parametrize("method", ["full", "conditional"])
def test_the_fewer_starts_for_heterogeneous_studies_lose_no_maximum(method):
    data = jc.simulate(8, (*STRONG[:3], 2.0, 0.4), 75, 60)
    for theta in (np.nan, -0.3, 1.4):
        hold = {} if np.isnan(theta) else {"theta": theta}
        quick = jc.fit_batch(*data, method=method, hold=hold)
        mirrored = jc.fit_batch(-data[0], *data[1:], method=method, hold=hold and {"theta": -theta})
        np.testing.assert_allclose(mirrored.loglik, quick.loglik, atol=1e-6)
        for tau in (quick.tau, 0.9 * quick.tau):
            # A held τ brings back every start.
            every = jc.fit_batch(*data, method=method, hold=hold | {"tau": tau})
            assert (every.loglik < quick.loglik + 1e-6).all()


# fmt: off
Y = np.array([
    0.025, 0.306, 0.232, 0.763, 0.212, 0.135, 0.047, 0.27, 1.832, 0.297, 0.141, -0.107, 0.043,
    -0.363, 0.671, 0.509, -0.081, -0.826, 0.414, 0.183, 0.017, 0.288, 0.227, 0.034, 0.179, 0.173,
    0.194, 0.194, 0.26, 0.234, 0.112, 0.799, 0.126, 1.326,
])
SE = np.array([
    0.19, 0.158, 0.192, 0.404, 0.101, 0.059, 0.038, 0.169, 1.116, 0.097, 0.288, 0.153, 1.367, 0.576,
    0.4, 0.194, 0.341, 0.457, 0.235, 0.11, 0.389, 0.348, 0.206, 0.146, 0.063, 0.22, 0.236, 0.254,
    0.308, 0.188, 0.31, 1.5, 0.129, 1.5,
])
# fmt: on


def conditional_logistic(a, b, tau, theta):
    variance, grid = tau**2 + SE**2, np.linspace(-9, 9, 4001)[:, None]
    mass = np.exp(-0.5 * grid**2) / np.exp(-0.5 * grid**2).sum()
    q = (mass * expit(a + b * (theta + np.sqrt(variance) * grid) / SE)).sum(axis=0)
    density = -0.5 * (np.log(variance) + (Y - theta) ** 2 / variance)
    return (density + np.log(expit(a + b * Y / SE) / q)).sum()


@pytest.mark.slow
def test_a_search_by_groups_ends_on_the_exact_likelihood_and_finds_a_far_peak():
    def chance(params, y, se):
        return jax.nn.sigmoid(params["a"] + params["b"] * y / se)

    model = jc.models.Custom(chance, {"a": 0, "b": 0.5}, {"a": (-3, 3), "b": (0, 3)})
    fit = jc.fit(Y, SE, model=model, method="conditional")
    at = fit.a, fit.b, fit.tau, fit.theta
    with jax.enable_x64(True):
        exact = jc.conditional_loglik(at, Y, SE, model=model)
    # The floor on the share published costs 1e-4 here.
    assert fit.loglik == pytest.approx(float(exact), abs=3e-4)
    near = minimize(lambda x: -conditional_logistic(*x), [-0.8, 0.9, 0.04, 0.1])
    assert near.x[3] > 0 > fit.theta
    assert conditional_logistic(*at) > 0.2 - near.fun


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcopas.CopasWarning")
def test_the_logistic_model_finds_a_far_peak():
    y = np.array([0.68, 0.62, 1.11, 0.47, 1.3, 0.43, 1.01])
    se = np.array([0.31, 0.47, 0.72, 0.42, 0.79, 0.16, 0.49])

    def loglik(delta, tau, theta):
        variance, grid = tau**2 + se**2, np.linspace(-9, 9, 4001)[:, None]
        mass = np.exp(-0.5 * grid**2) / np.exp(-0.5 * grid**2).sum()
        q = (mass * expit(-delta * ndtr(-(theta + np.sqrt(variance) * grid) / se))).sum(axis=0)
        density = -0.5 * (np.log(variance) + (y - theta) ** 2 / variance)
        return (density + np.log(expit(-delta * ndtr(-y / se)) / q)).sum()

    fit = jc.fit(y, se, model=jc.models.Logistic(), method="conditional")
    near = minimize(lambda x: -loglik(*x), [10, 0, 0.3])
    assert near.x[2] > 0 > fit.theta
    assert loglik(fit.delta, fit.tau, fit.theta) > 0.3 - near.fun


@pytest.mark.usefixtures("x64")
def test_groups_that_mislead_give_way_to_an_exact_search_from_every_start():
    """Each start is a minimum. The groups are nearly right for problem 0, and wrong for 1."""
    exact = jnp.array([[0.0, 0.5, 9.0], [3.0, 0.0, 9.0], [0.0, 0.5, 9.0]])
    rough = jnp.array([[0.3, 0.2, 9.0], [0.0, 2.0, 9.0], [5.0, 0.0, 9.0]])

    def run(starts, at, count):
        value = jnp.where(starts.wanted, jnp.where(count < 64, rough, exact), jnp.inf)
        error, steps = jnp.where(starts.wanted, 0.0, jnp.inf), 1.0 * starts.wanted * count
        return Minimum(starts.x, value, error, steps, jnp.zeros((3, 3, 3)))

    x, every = jnp.tile(jnp.arange(3.0)[:, None], (3, 1, 1)), jnp.ones((3, 3), bool)
    se, may_group = jnp.tile(jnp.linspace(0.1, 1, 64), (3, 1)), jnp.array([True, True, False])
    starts = Starts(x, x - 1, x + 1, every, every)
    found = nodes.by_groups_first(run, starts, se, se > 0, may_group, jnp.zeros(3))
    np.testing.assert_array_equal(found.value, exact.at[0, 2].set(np.inf))
    np.testing.assert_array_equal(found.steps, [[80, 80, 16], [144, 80, 80], [64, 64, 64]])
