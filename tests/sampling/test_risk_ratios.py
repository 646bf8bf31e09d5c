"""Risk ratios at any risk, against every table that two binomials can give."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import HERE

import jaxcopas as jc

NONE = jc.models.NoSelection()
# The two risks, and the groups' sizes.
TRIALS = [
    (0.02, 0.05, 150, 150),
    (0.3, 0.2, 40, 20),
    (0.9, 0.7, 50, 50),
    (0.995, 0.7, 60, 60),
    (0.8, 0.97, 40, 80),
    (0.97, 0.97, 100, 100),
]


def every_table(risk1, risk2, n1, n2):
    """Those with an event, and their chances."""
    a, c = (each.ravel()[1:] for each in np.indices((n1 + 1, n2 + 1), float))
    chances = stats.binom.pmf(a, n1, risk1) * stats.binom.pmf(c, n2, risk2)
    likeliest = np.argsort(-chances)[:800]
    figures = np.broadcast_arrays(a[likeliest], 1.0 * n1, c[likeliest], 1.0 * n2)
    return jc.sampling.RiskRatio(*figures), chances[likeliest] / chances.sum()


@jax.jit
def summarised(tables, theta):
    def log_density(theta):
        return tables.given(theta, jnp.array(0.0)).log_density

    outcome = tables.given(theta, jnp.array(0.0))
    return jax.jacfwd(log_density)(theta), outcome.score, outcome.below(1.959964)


@pytest.mark.parametrize("trial", TRIALS)
def test_the_likelihood_is_centred_on_the_true_ratio(trial, x64):
    tables, chances = every_table(*trial)
    slope, score, below = summarised(tables, jnp.log(trial[0] / trial[1]))
    # A mean of 0.1 standard deviations would take 400 such trials to reject the truth.
    assert abs(chances @ slope) < 0.1 * np.sqrt(chances @ slope**2)
    assert abs(chances @ score.mean) < 0.1
    assert chances @ (score.mean**2 + score.variance) == pytest.approx(1, abs=0.1)
    assert chances @ below == pytest.approx(chances @ (tables.z < 1.959964), abs=0.03)


@pytest.fixture(scope="module")
def cures():
    """Risks of 0.995 and 0.7, with every trial published."""
    rng = np.random.default_rng(5)
    n = rng.integers(30, 101, (40, 30))
    return jc.sampling.RiskRatio(rng.binomial(n, 0.995), n, rng.binomial(n, 0.7), n)


def one_of(many, row):
    return jax.tree.map(lambda figure: figure[row], many)


@pytest.mark.slow
def test_nearly_certain_cures_give_the_true_ratio(cures):
    truth, fits = np.log(0.995 / 0.7), jc.fit_batch(cures)
    assert fits.converged.all() and fits.theta.mean() == pytest.approx(truth, abs=0.01)
    assert np.mean(fits.lr_test(theta=truth).p_value > 0.05) >= 0.9
    exact = [jc.exact_random_effects(one_of(cures, row)).theta for row in range(10)]
    totals = cures.events1[:10].sum() / cures.events2[:10].sum()
    assert np.mean(exact) == pytest.approx(np.log(totals), abs=0.005)


@pytest.mark.slow
def test_nearly_certain_cures_are_not_taken_for_selection(cures):
    average = jc.average(cures)
    lower, upper = np.exp(average.confint())
    assert np.mean((lower < 0.995 / 0.7) & (0.995 / 0.7 < upper)) >= 0.9
    assert np.mean(average.bf_selection > 3) <= 0.1


def test_swapping_the_groups_inverts_the_ratio(cures):
    tables = one_of(cures, 0)
    fit = jc.fit(tables)
    turned = jc.fit(jc.sampling.RiskRatio(tables.events2, tables.n2, tables.events1, tables.n1))
    np.testing.assert_allclose([turned.theta, turned.loglik], [-fit.theta, fit.loglik], atol=1e-5)


@pytest.fixture(scope="module")
def all_events():
    """Sixteen invented trials. In five large ones, every patient has the event."""
    return jc.read_studies(HERE / "read/inputs/reviews/all_events_rr.csv", measure="RR")


def test_trials_in_which_all_have_the_event_are_kept(all_events):
    usual = jc.random_effects(all_events)
    # From metafor's escalc and rma, whose iteration ends with tau^2 a few millionths above its 0.
    expected = 1.0015, 0.9975, 1.0054
    assert np.exp([usual.theta, *usual.confint()]) == pytest.approx(expected, abs=1e-3)
    # Half an event is added to each cell of a table with a zero.
    assert all_events.se[1] ** 2 == pytest.approx(1 / 226.5 - 1 / 227 + 1 / 229.5 - 1 / 230)
    assert len(all_events.y) == jc.fit(all_events).n == 16


def test_they_draw_the_ratio_toward_one(all_events):
    table = pd.read_csv(HERE / "read/inputs/reviews/all_events_rr.csv")
    others = table[table["Control events"] < table["Control total"]]
    for analysis in (jc.fit, jc.exact_random_effects):
        without = analysis(jc.read_studies(others, measure="RR"))
        assert 0 < analysis(all_events).theta < 0.6 * without.theta


@pytest.mark.slow
def test_a_bootstrap_and_derivatives_work_at_the_ceiling(all_events):
    fit = jc.fit(all_events)
    test = fit.lr_test(theta=0.2, calibration="bootstrap", replicates=99)
    assert test.p_value < 0.05
    assert np.isfinite(fit.influence("theta").y).all()


@pytest.mark.parametrize(
    "kind, figures",
    [
        (jc.sampling.OddsRatio, (2216, 29011, 2103, 29039)),
        (jc.sampling.RiskRatio, (92216, 129011, 92103, 129039)),
        (jc.sampling.SMD, (1, 70_000, 60_000)),
    ],
)
def test_whole_numbers_do_not_overflow(kind, figures):
    whole, real = (kind(*np.array(figures, each)[:, None]) for each in (np.int32, float))
    for found, expected in zip(
        (whole.z, whole.null_se, *whole.reported()),
        (real.z, real.null_se, *real.reported()),
        strict=True,
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-12)
