"""Each study's own likelihood, against SciPy's exact distributions."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxcopas as jc

pytestmark = pytest.mark.usefixtures("x64")
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(41)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def every_table(kind, n1, n2, events):
    first = np.arange(max(events - n2, 0), min(events, n1) + 1.0)
    return first, kind(*map(jnp.asarray, np.broadcast_arrays(first, 1.0 * n1, events - first, n2)))


@pytest.mark.parametrize(
    "n1, n2, events, theta, tau",
    [
        (20, 20, 3, -1.0, 0.3),
        (8, 25, 12, 0.8, 0.0),
        (150, 140, 9, 0.4, 0.5),
        (900, 900, 200, 0.2, 0.1),
    ],
)
def test_a_table_is_noncentral_hypergeometric(n1, n2, events, theta, tau):
    first, tables = every_table(jc.sampling.OddsRatio, n1, n2, events)
    odds = np.exp(theta + tau * NODES)[:, None]
    exact = WEIGHTS @ stats.nchypergeom_fisher.pmf(first, n1 + n2, n1, events, odds)
    outcome = tables.given(jnp.array(theta), jnp.array(tau**2))
    chances = np.exp(outcome.log_density)
    np.testing.assert_allclose(chances.cumsum(), exact.cumsum(), atol=0.015)
    for cut in (-1.96, 0.3, 1.96):
        assert outcome.below(cut)[0] == pytest.approx(chances[tables.z < cut].sum(), abs=1e-6)


@pytest.mark.parametrize("margins", [(5, 5, 1), (12, 30, 20), (400, 380, 14)])
def test_the_tables_with_some_margins_share_a_chance_of_one(margins):
    _, tables = every_table(jc.sampling.OddsRatio, *margins)
    chances = np.exp(tables.given(jnp.array(-0.5), jnp.array(0.1)).log_density)
    assert chances.sum() == pytest.approx(1, abs=1e-6)


def test_rare_events_are_shared_binomially_by_their_risk_ratio():
    first, tables = every_table(jc.sampling.RiskRatio, 4000, 2000, 10)
    chances = np.exp(tables.given(jnp.log(0.6), jnp.array(0.0)).log_density)
    np.testing.assert_allclose(chances.cumsum(), stats.binom.cdf(first, 10, 1.2 / 2.2), atol=0.005)


def test_a_table_is_tested_by_pearson():
    tables = jc.sampling.RiskRatio(*np.array([[3.0], [40.0], [12.0], [35.0]]))
    pearson = stats.chi2_contingency([[3, 37], [12, 23]], correction=False).statistic
    assert tables.z[0] == pytest.approx(-np.sqrt(pearson))


@pytest.mark.parametrize(
    "n1, n2, theta, tau", [(5, 5, 1.2, 0.5), (6, 14, -0.4, 0), (80, 80, 0.5, 0.2)]
)
def test_a_standardised_difference_is_a_noncentral_t(n1, n2, theta, tau):
    df, error = n1 + n2 - 2, np.sqrt(1 / n1 + 1 / n2)
    sd = np.hypot(tau, error)
    exact = stats.nct(df, theta / sd, scale=sd)
    d = exact.ppf(np.linspace(0.03, 0.97, 9))
    factor = np.exp(special.gammaln(df / 2) - special.gammaln((df - 1) / 2)) / np.sqrt(df / 2)
    means = jc.sampling.SMD(jnp.array(factor * d), jnp.full(9, 1.0 * n1), jnp.full(9, 1.0 * n2))
    outcome = means.given(jnp.array(theta), jnp.array(tau**2))
    density = np.exp(outcome.log_density) / np.sqrt(2 * np.pi)
    np.testing.assert_allclose(density * factor, exact.pdf(d), rtol=0.03)
    np.testing.assert_allclose(means.z, stats.norm.isf(stats.t.sf(d / error, df)), atol=0.01)
    not_significant = exact.cdf(error * stats.t.isf(0.025, df))
    assert outcome.below(1.959964)[0] == pytest.approx(not_significant, abs=0.005)
