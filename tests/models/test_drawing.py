"""Draws given publication, against distributions that are worked out or simulated here."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxcopas as jc
from jaxcopas.effects.mixture import joined
from jaxcopas.fitting import bootstrap
from jaxcopas.fitting.drawing import Population

pytestmark = pytest.mark.slow

CUT = stats.norm.ppf(0.975)
QUANTILES = (np.arange(1500) + 0.5) / 1500


def one_study(model, params, mean, tau, se, exempt=False, design=None):
    columns = (np.array([value]) for value in (se, mean, exempt))
    return Population(model, np.array(params, float), tau, *columns, design)


def quantiles(population, published=True):
    return population.draw(np.zeros(len(QUANTILES), int), QUANTILES, published)


def distance(drawn, sample):
    return np.abs(np.searchsorted(np.sort(sample), drawn) / len(sample) - QUANTILES).max()


@pytest.mark.parametrize(
    ("u", "rho", "tau", "published"),
    [(0.3, 0.7, 0.2, True), (0.3, 0.7, 0.2, False), (-8, 0.99, 0, True), (6, -0.9, 0.1, False)],
)
def test_copas_agrees_with_its_truncated_normal_however_small_the_chance(u, rho, tau, published):
    mean, se = 0.2, 0.3
    population = one_study(jc.models.Copas(), (u, 0, rho), mean, tau, se)
    y = quantiles(population, published).y
    delta = stats.truncnorm(*((-u, np.inf) if published else (-np.inf, -u)))
    spread = np.sqrt(tau**2 + se**2 * (1 - rho**2))

    def below(d):
        return delta.pdf(d) * stats.norm.cdf(y, mean + se * rho * d, spread)

    exact = integrate.quad_vec(below, *delta.ppf([1e-9, 1 - 1e-9]))[0]
    np.testing.assert_allclose(exact, QUANTILES, atol=2e-3)
    assert population.chances() == pytest.approx(stats.norm.cdf(u))


@pytest.mark.parametrize("published", [True, False])
@pytest.mark.parametrize(("mean", "se"), [(0.1, 0.2), (-1.0, 0.05)])
def test_reworked_results_are_drawn_however_far_from_the_mean(mean, se, published):
    pushed, kept, contrary, overshoot = params = 0.3, 0.5, 0.4, 0.2
    rng, count = np.random.default_rng(0), 2_000_000
    z = rng.normal(mean, se, count) / se
    reworked = (z < CUT) & (rng.random(count) < pushed)
    z = np.where(reworked, CUT + rng.exponential(overshoot, count), z)
    appears = rng.random(count) < np.where(z >= CUT, 1, kept * np.where(z >= 0, 1, contrary))
    drawn = quantiles(one_study(jc.models.PHacking(), params, mean, 0.0, se), published)
    assert distance(drawn.y, se * z[appears == published]) < 3e-3


@pytest.mark.parametrize("exempt", [False, True])
def test_selection_acts_on_outliers_too_unless_the_study_is_exempt(exempt):
    mean, tau, se, weight, shape = -0.3, 0.3, 0.1, 0.001, (0.1, 0.8, 0.6)
    model = joined(jc.models.Step(), jc.effects.Outliers())
    population = one_study(model, (1, weight, *shape), mean, tau, se, exempt)
    share, shift, part = np.array(jc.effects.Outliers().components(shape)).T
    normals = stats.norm(mean + tau * shift, np.sqrt(part * tau**2 + se**2))

    def published_below(y):
        short = normals.cdf(np.minimum(y, CUT * se)) @ share
        return normals.cdf(y) @ share - (0 if exempt else 1 - weight) * short

    chance = published_below(np.inf)
    exact = published_below(quantiles(population).y[:, None]) / chance
    np.testing.assert_allclose(exact, QUANTILES, atol=1e-3)
    assert population.chances() == pytest.approx(chance, rel=1e-5)


@pytest.mark.parametrize("published", [True, False])
def test_tables_keep_their_margins_and_follow_the_noncentral_hypergeometric(published):
    n1, n2, events, theta, weight = 40, 50, 25, 0.5, 0.1
    design = jc.sampling.OddsRatio(*np.array([[12.0], [n1], [events - 12], [n2]]))
    population = one_study(
        jc.models.Step(), (1, weight), theta, 0.0, design.null_se[0], design=design
    )
    drawn = quantiles(population, published).summaries
    assert (drawn["events1"] + drawn["events2"] == events).all() and (drawn["n1"] == n1).all()
    a, risk = np.arange(events + 1), events / (n1 + n2)
    z = (a / n1 - (events - a) / n2) / np.sqrt(risk * (1 - risk) * (1 / n1 + 1 / n2))
    chance = np.where(z >= CUT, 1, weight)
    mass = stats.nchypergeom_fisher(n1 + n2, n1, events, np.exp(theta)).pmf(a)
    mass *= chance if published else 1 - chance
    found = np.bincount(drawn["events1"].astype(int), minlength=len(a)) / len(QUANTILES)
    np.testing.assert_allclose(found.cumsum(), mass.cumsum() / mass.sum(), atol=5e-3)


def test_each_draw_is_that_of_its_own_study_and_quantile():
    rng, se, mean = np.random.default_rng(0), np.linspace(0.1, 1, 20), np.arange(20.0)
    population = Population(jc.models.Copas(), np.zeros(3), 0.5, se, mean, np.zeros(20, bool))
    chosen = rng.permutation(np.r_[rng.integers(2, 19, 500), np.full(2500, 7)])
    uniform = rng.uniform(0.001, 0.999, len(chosen))
    drawn = population.draw(chosen, uniform, True)
    exact = stats.norm.cdf(drawn.y, mean[chosen], np.hypot(0.5, se[chosen]))
    np.testing.assert_allclose(exact, uniform, atol=1e-4)
    np.testing.assert_array_equal(drawn.se, se[chosen])


def replicates_of(fit, monkeypatch, **null):
    """The batch that a bootstrap refits."""
    seen, refit = [], bootstrap.fit_all
    monkeypatch.setattr(bootstrap, "fit_all", lambda *given: seen.append(given[0]) or refit(*given))
    test = fit.lr_test(**null, calibration="bootstrap", replicates=400, progress=False)
    assert 0 < test.p_value <= 1
    return seen[0]


def test_a_bootstrap_keeps_what_is_known_and_spares_exempt_studies(monkeypatch):
    se, lost = np.linspace(0.1, 0.5, 20), np.linspace(0.3, 0.5, 6)
    y, exempt = np.random.default_rng(0).normal(0.3, se), np.arange(20) % 2 == 0
    known = {"N": 40, "unpublished_se": lost, "exempt": exempt}
    fit = jc.fit(y, se, model=jc.models.Step(), hold={"weight2": 0.05, "tau": 0}, **known)
    data, rows = replicates_of(fit, monkeypatch, theta=0), np.arange(400)
    assert (data.totals == 40).all()
    y, se, mask = data.block(rows, data.sizes.max())
    spared, significant = data.exempt_block(rows, mask.shape[1]), y / se > CUT
    assert significant[spared].mean() == pytest.approx(0.025, abs=0.01)
    selected = 0.025 / (0.025 + 0.975 * 0.05)
    assert significant[mask & ~spared].mean() == pytest.approx(selected, abs=0.03)
    listed = np.isfinite(data.usable_se(rows)).sum(axis=1)
    np.testing.assert_array_equal(listed, np.round(6 / 20 * (40 - data.sizes)))


class Fisher(jc.sampling.Sampling):
    r: np.ndarray
    n: np.ndarray

    def reported(self):
        return jnp.arctanh(self.r), self.null_se

    @property
    def null_se(self):
        return 1 / jnp.sqrt(self.n - 3)

    def with_z(self, z):
        return Fisher(jnp.tanh(z * self.null_se), self.n)

    def normal_score(self, mean, tau2):
        return (jnp.arctanh(self.r) - mean) / jnp.sqrt(tau2 + self.null_se**2)


def test_a_bootstrap_draws_from_a_users_likelihood_with_its_moderators(monkeypatch):
    dose, n = np.arange(12.0) % 3, np.arange(20.0, 80, 5)
    r = np.tanh(np.random.default_rng(0).normal(0.3 * dose, (n - 3) ** -0.5))
    options = {"model": jc.models.NoSelection(), "hold": {"tau": 0.1, "dose": 0.3}}
    fit = jc.fit(Fisher(r, n), moderators={"dose": dose}, **options)
    data = replicates_of(fit, monkeypatch, theta=0.1)
    drawn = data.raw_data(np.arange(400))
    assert isinstance(drawn, Fisher)
    errors = np.arctanh(drawn.r).reshape(400, 12) - 0.1 - 0.3 * dose
    assert stats.kstest((errors / np.sqrt(0.01 + 1 / (n - 3))).ravel(), "norm").pvalue > 0.01
