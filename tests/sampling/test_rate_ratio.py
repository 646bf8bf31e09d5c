"""Two Poisson counts, against SciPy's binomial."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxcopas as jc

NONE = jc.models.NoSelection()
NODES, WEIGHTS = special.roots_hermitenorm(41)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def binomial(events1, total, log_times, theta, tau):
    """The chance of the first count, given the total and the log ratio of the person-times."""
    share = special.expit(log_times + theta + tau * NODES[:, None])
    return WEIGHTS @ stats.binom.pmf(events1, total, share)


@pytest.mark.parametrize(
    "total, time1, theta, tau", [(3, 1.0, -1.0, 0.3), (12, 0.3, 0.8, 0.0), (400, 2.5, 0.2, 0.1)]
)
def test_the_first_count_is_binomial(total, time1, theta, tau, x64):
    first, ones = jnp.arange(total + 1.0), jnp.ones(total + 1)
    rates = jc.sampling.RateRatio(first, time1 * ones, total - first, ones)
    chances = np.exp(rates.given(jnp.array(theta), jnp.array(tau**2)).log_density)
    exact = binomial(first, total, np.log(time1), theta, tau)
    np.testing.assert_allclose(chances.cumsum(), exact.cumsum(), atol=0.015)
    share = time1 / (time1 + 1)
    score = (first - total * share) / np.sqrt(total * share * (1 - share))
    np.testing.assert_allclose(rates.z, score, rtol=1e-5, atol=1e-9)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(3)
    time1, time2 = rng.uniform(30, 300, (2, 24))
    events = rng.poisson([0.04 * time1 * np.exp(rng.normal(-0.7, 0.6, 24)), 0.04 * time2])
    table = pd.DataFrame({"x1i": events[0], "t1i": time1, "x2i": events[1], "t2i": time2})
    return table.query("x1i + x2i > 0")


@pytest.mark.slow
def test_events_and_person_time_get_it_by_default(table):
    fit = jc.fit(jc.read_studies(table, measure="IRR"), model=NONE)
    data = table.x1i, table.x1i + table.x2i, np.log(table.t1i / table.t2i).to_numpy()
    best = optimize.minimize(lambda x: -np.log(binomial(*data, *x)).sum(), [0, 0.3])
    assert fit.sampling == "counts"
    assert (fit.theta, fit.tau) == pytest.approx((best.x[0], abs(best.x[1])), abs=0.02)


@pytest.mark.slow
def test_the_unit_of_time_and_the_order_of_the_groups_do_not_matter(table):
    a, t1, c, t2 = table.to_numpy().T
    fit = jc.fit(jc.sampling.RateRatio(a, t1, c, t2))
    turned = jc.fit(jc.sampling.RateRatio(c, 365.25 * t2, a, 365.25 * t1))
    np.testing.assert_allclose([turned.theta, turned.loglik], [-fit.theta, fit.loglik], atol=1e-5)


def test_the_usual_effects_are_the_readers(table):
    studies = jc.read_studies(table, measure="IRR")
    assert len(studies.corrected) > 0
    reported = jc.sampling.RateRatio(*table.to_numpy().T).reported()
    np.testing.assert_allclose(reported, [studies.y, studies.se], atol=1e-12)


def test_drawn_counts_have_the_rates_asked_for():
    trials = jc.Trials("IRR", n1=[100, 300], n2=200, risk=0.2)
    rates, _ = jc.simulate(0, {"tau": 0, "theta": np.log(0.5)}, 30, 60, trials=trials, model=NONE)
    found = [(rates.events1 / rates.time1).mean(), (rates.events2 / rates.time2).mean()]
    np.testing.assert_allclose(found, [0.1, 0.2], atol=0.003)


@pytest.mark.parametrize("figures", [(2.5, 10, 3, 10), (2, 0, 3, 10), (-1, 10, 3, 10)])
def test_impossible_counts_are_refused(figures):
    with pytest.raises(jc.InputError, match="whole numbers of events, in a positive person-time"):
        jc.fit(jc.sampling.RateRatio(*np.array([figures, (1, 9, 2, 9), (4, 9, 2, 9)]).T))
