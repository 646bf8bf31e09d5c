import jax
import numpy as np
import pytest
from support import GAMMA, STRONG, estimates, few_studies_allowed, real_data

import jaxcopas as jc


@pytest.mark.parametrize("selection", [None, STRONG[:2]])
def test_a_batch_gives_what_single_fits_give(selection):
    y, se, mask = jc.simulate(1, STRONG, 45, 6)
    fits = jc.fit_batch(np.where(mask, y, np.nan), np.where(mask, se, 0), mask, selection=selection)
    thetas = np.linspace(0, 1, 6)
    interval, test, profile = (
        fits.confint("N"),
        fits.lr_test(theta=thetas),
        fits.profile("tau", [0.3]),
    )
    for i in range(6):
        fit = jc.fit(y[i][mask[i]], se[i][mask[i]], selection=selection)
        np.testing.assert_allclose(estimates(fits)[:, i], estimates(fit), rtol=1e-9)
        np.testing.assert_allclose(np.array(interval)[:, i], fit.confint("N"), rtol=1e-7)
        assert interval.upper_set_by[i] == fit.confint("N").upper_set_by
        assert test.statistic[i] == pytest.approx(fit.lr_test(theta=thetas[i]).statistic)
        assert profile.loglik[i] == pytest.approx(fit.profile("tau", [0.3]).loglik)
        assert fits[i].active_bounds == fits.active_bounds[i] == fit.active_bounds


def test_past_16385_data_sets():
    y, se, mask = jc.simulate(2, GAMMA, 20, 16_390)
    with few_studies_allowed():
        fits = jc.fit_batch(y, se, mask, selection=GAMMA[:2])
    assert fits.converged.all()
    for i in (0, 255, 256, 16_383, 16_384, 16_385, 16_389):
        fit = jc.fit(y[i], se[i], mask[i], selection=GAMMA[:2])
        np.testing.assert_allclose(estimates(fits)[:, i], estimates(fit), rtol=1e-9)


def test_unusable_data_sets_get_a_status_and_disturb_nobody():
    y, se = real_data("bcg")
    good = [real_data("egger2001"), jc.load_example("hackshaw1998")]
    bad = [
        (y[:2], se[:2]),
        (y * np.nan, se),
        (y, -se),
        (y, se[1:]),
        None,
        ([], []),
        (y * 1e200, se),
    ]
    with pytest.warns(jc.CopasWarning, match="of 9 data sets"):
        fits = jc.fit_batch([good[0], *bad, good[1]])
    assert [fit.status.name for fit in fits] == [
        "OK", "TOO_FEW_STUDIES", "NOT_FINITE", "SE_NOT_POSITIVE", "MALFORMED", "MALFORMED",
        "TOO_FEW_STUDIES", "NOT_CONVERGED", "OK",
    ]  # fmt: skip
    clean = jc.fit_batch(good)
    for ask in (estimates, lambda f: np.array(f.confint()), lambda f: f.lr_test(theta=0).p_value):
        np.testing.assert_array_equal(ask(fits)[..., [0, -1]], ask(clean))
        assert np.isnan(ask(fits)[..., 1:-1]).all()


def test_options_may_differ_by_data_set():
    y, se = real_data("egger2001")
    with pytest.warns(jc.CopasWarning, match="selection curve"):
        fits = jc.fit_batch([y] * 3, [se] * 3, selection=([0.2, np.nan, -0.7], 0.05))
    assert fits.status[1] == jc.Status.UNUSABLE_CURVE
    assert fits.theta[2] == jc.fit(y, se, selection=(-0.7, 0.05)).theta != fits.theta[0]


def test_arrays_changed_after_the_fit_are_refused():
    y, se, mask = jc.simulate(3, GAMMA, 30, 2)
    fits = jc.fit_batch(y, se, mask, selection=GAMMA[:2])
    before = fits.confint()
    y[~mask] = np.nan
    np.testing.assert_array_equal(fits.confint(level=0.95), before)
    for array, change in (y, 1.0), (se, 0.1), (mask, ~mask):
        kept = array.copy()
        array += change
        # A refusal must not make the changed arrays the ones that are remembered.
        for name in ("tau", "rho"):
            with pytest.raises(jc.InputError, match="changed"):
                fits.confint(name)
        array[:] = kept


def test_shapes_are_checked_and_an_empty_batch_is_empty():
    with pytest.raises(jc.InputError, match="one shape"):
        jc.fit_batch(np.ones((2, 5)), np.ones((2, 6)))
    assert jc.fit_batch([]).confint().lower.shape == (0,)


def test_simulation_has_the_models_moments():
    y, se, mask = jc.simulate(jax.random.key(0), STRONG, N=100, replicates=4000)
    assert y.shape == (4000, 100) and y.dtype == np.float64
    assert mask.mean() == pytest.approx(0.629, abs=0.003)
    z = (y - 0.4) / np.hypot(0.5, se)
    assert (z.mean(), z.std()) == pytest.approx((0, 1), abs=0.005)
    # With τ = 0, s = 1 and u = 0, the published mean is ρ·√(2/π).
    y, _, mask = jc.simulate(0, (0, 0, 0.8, 0, 0), 100, 4000, se=np.ones(100))
    assert y[mask].mean() == pytest.approx(0.8 * np.sqrt(2 / np.pi), abs=0.006)


def test_simulation_is_seeded_by_replicate_and_takes_any_sampler():
    many = jc.simulate(7, GAMMA, 100, 300)[0]
    np.testing.assert_array_equal(many[:2], jc.simulate(jax.random.PRNGKey(7), GAMMA, 100, 2)[0])
    rng = np.random.default_rng(0)
    for sampler in (
        lambda key, shape: jax.random.uniform(key, shape, minval=0.1, maxval=0.8),
        lambda key, shape: rng.uniform(0.1, 0.8, shape),
    ):
        _, se, mask = jc.simulate(7, (np.inf, 0, 0, 0.1, 0), 100, 3, se=sampler)
        assert mask.all() and 0.1 < se.min() < se.max() < 0.8 and len(np.unique(se)) == 300
    for arguments, message in [((0, (0, 0, 2, 0, 0), 5), "rho"), ((0, GAMMA, 0), "N must")]:
        with pytest.raises(jc.InputError, match=message):
            jc.simulate(*arguments)
