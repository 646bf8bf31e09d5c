from functools import cache

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats
from support import R_PACKAGES, real_data

import jaxcopas as jc
from jaxcopas import InputError, copas_shi
from jaxcopas.classical.copas_shi import contour_levels, crossings, heading
from jaxcopas.likelihood.copas_shi import narrowing, study_terms


@cache
def analysis(name):
    return copas_shi(*real_data(name))


def scipy_loglik(mean, tau, rho, u, y, se):
    mills = stats.norm.pdf(u) / special.ndtr(u)
    sigma = se / np.sqrt(1 - rho**2 * mills * (u + mills))
    spread = np.hypot(tau, sigma)
    correlation, z = rho * sigma / spread, (y - mean) / spread
    v = (u + correlation * z) / np.sqrt(1 - correlation**2)
    return np.sum(special.log_ndtr(v) - np.log(spread) - z * z / 2)


def said(result, words):
    return any(words in note for note in result.notes)


@pytest.mark.parametrize("name", R_PACKAGES)
def test_reaches_the_best_of_ten_starts_of_metasens(name):
    y, se = real_data(name)
    points = R_PACKAGES[name]["metasens"]["best_of_ten_starts"]
    theirs = {key: np.array([point[key] for point in points]) for key in points[0]}
    fits = jc.copas_shi_at(y, se, gamma1=theirs["gamma1"], gamma2=theirs["gamma2"])
    assert fits.converged.all()
    # The reference's curves are rounded to eight decimals.
    assert (fits.loglik > theirs["loglik"] - 1e-5).all()
    same = fits.loglik < theirs["loglik"] + 1e-5
    np.testing.assert_allclose(fits.theta[same], theirs["theta"][same], atol=1e-4)
    for i, point in enumerate(points):
        u = point["gamma1"] + point["gamma2"] / se
        scored = scipy_loglik(fits.theta[i], fits.tau[i], fits.rho[i], u, y, se)
        assert fits.loglik[i] == pytest.approx(scored, abs=1e-8)


@pytest.mark.parametrize("name", R_PACKAGES)
def test_agrees_with_the_default_run_of_metasens(name):
    run, result = R_PACKAGES[name]["metasens"]["default_run"], analysis(name)
    path = result.path
    np.testing.assert_allclose(result.gamma1[[0, -1]], run["gamma1_range"], atol=1e-6)
    np.testing.assert_allclose(result.gamma2[[0, -1]], run["gamma2_range"], atol=1e-6)
    for field in ("theta", "se", "p_residual", "unpublished", "probability_least_precise"):
        assert getattr(path, field)[0] == pytest.approx(run[field][0], abs=5e-5)
    assert path.converged.all() and (np.diff(path.probability_least_precise) < 0).all()
    if run["adjusted_theta"] is None:
        assert result.adjusted is None and said(result, "no adjusted estimate")
    else:
        # On the premature-birth data, metasens's point misses its contour by 0.011.
        tolerance = 0.011 if name == "premature_birth" else 5e-4
        assert path.theta[result.adjusted] == pytest.approx(run["adjusted_theta"], abs=tolerance)


def test_a_smooth_surface_gives_the_whole_path_of_metasens():
    run = R_PACKAGES["bangertdrowns2004"]["metasens"]["default_run"]
    path = analysis("bangertdrowns2004").path
    np.testing.assert_allclose(path.theta[1:], np.arange(0.2, 0.05, -0.02), atol=1e-6)
    for field in ("se", "p_residual", "unpublished", "probability_least_precise"):
        np.testing.assert_allclose(getattr(path, field), run[field], rtol=0.01)


def test_the_grid_is_indexed_by_gamma1_then_gamma2():
    result = analysis("bcg")
    fit = jc.copas_shi_at(jc.load_example("bcg"), gamma1=result.gamma1[2], gamma2=result.gamma2[15])
    assert result.theta_grid.shape == (20, 20)
    assert result.theta_grid[2, 15] == pytest.approx(fit.theta)


@pytest.mark.parametrize("name", ["egger2001", "raudenbush1985", "hackshaw1998"])
def test_following_peaks_across_the_grid_finds_what_a_search_of_each_curve_does(name):
    result = analysis(name)
    each = jc.copas_shi_at(*real_data(name), gamma1=result.gamma1[:, None], gamma2=result.gamma2)
    np.testing.assert_allclose(result.theta_grid, each.theta, atol=1e-5)


def test_closed_form_derivatives_are_the_automatic_ones(x64):
    def terms(x):
        u = jax.numpy.array(-0.3)
        return study_terms(*x, u, narrowing(u), 0.9, 0.5)

    for x in np.array([[0.2, 0.1, 0.7], [-0.4, 0.0, -0.99]]):
        (_, first, second), gradient = terms(x), jax.grad(lambda x: terms(x).value)(x)
        np.testing.assert_allclose([*first.values()], gradient, rtol=1e-10)
        hessian = jax.jacfwd(lambda x: jax.numpy.stack([*terms(x).first.values()]))(x)
        np.testing.assert_allclose([*second.values()], hessian[np.tril_indices(3)], rtol=1e-10)


def test_the_residual_test_is_the_likelihood_ratio():
    (y, se), path = real_data("hackshaw1998"), analysis("hackshaw1998").path
    u = path.gamma1[1] + path.gamma2[1] / se
    null = scipy_loglik(path.theta[1], path.tau[1], path.rho[1], u, y, se)
    sloped = max(
        -optimize.minimize(
            lambda x: -scipy_loglik(x[0] + x[1] * se, x[2], x[3], u, y, se),
            (0, 0.5, 0.1, rho),
            bounds=[(None, None), (None, None), (0, None), (0, 0.9999)],
        ).fun
        for rho in (0.1, 0.99)
    )
    assert path.p_residual[1] == pytest.approx(stats.chi2.sf(2 * (sloped - null), 1), abs=1e-5)


def test_a_sharp_edge_has_no_standard_error_and_a_jump_is_reported():
    result = analysis("raudenbush1985")
    assert np.isnan([result.path.se[result.adjusted], result.path.lower[result.adjusted]]).all()
    assert said(result, "no standard error") and said(result, "no Wald interval")
    assert said(analysis("egger2001"), "jumps") and said(analysis("egger2001"), "edge of the grid")


@pytest.mark.parametrize("factor", [1e-6, 1e6, -1])
def test_units_and_direction_do_not_matter(factor):
    (y, se), plain = real_data("bcg"), analysis("bcg")
    result = copas_shi(factor * y, abs(factor) * se)
    np.testing.assert_allclose(result.theta_grid / factor, plain.theta_grid, atol=1e-6)
    scales = {"theta": factor, "se": abs(factor), "rho": np.sign(factor), "p_residual": 1}
    for field, scale in scales.items():
        expected = getattr(plain.path, field)
        np.testing.assert_allclose(getattr(result.path, field) / scale, expected, atol=1e-5)


def test_equal_effects_need_no_adjustment():
    se = real_data("bcg")[1]
    result = copas_shi(np.full(len(se), 0.3), se)
    assert result.adjusted == 0 and result.path.theta[0] == pytest.approx(0.3)
    assert result.theta_grid.max() < 0.3001 and said(result, "effects are equal")


@pytest.mark.parametrize("extreme", [1e-6, 1e5])
def test_one_extreme_study(extreme):
    y, se = real_data("bcg")
    result = copas_shi(np.append(y, -0.5), np.append(se, extreme))
    assert np.isfinite(result.theta_grid).all() and not said(result, "converge")


@pytest.mark.parametrize("n", [3, 160])
def test_few_and_many_studies(n):
    random = np.random.default_rng(n)
    se = random.uniform(0.1, 0.8, n)
    y = random.normal(0.3 + se, np.hypot(0.2, se))
    before = jax.config.jax_enable_x64
    result = copas_shi(y, se)
    assert jax.config.jax_enable_x64 == before and result.theta_grid.dtype == np.float64
    assert result.path.theta[0] == pytest.approx(jc.random_effects(y, se).theta, abs=1e-6)
    assert {len(field) for field in result.path} == {len(result.path.theta)}
    assert not said(result, "converge") and said(result, "only 3 studies") == (n == 3)


def test_similar_standard_errors_are_reported():
    assert said(copas_shi(real_data("bcg")[0], np.linspace(0.3, 0.33, 13)), "so alike")


def test_bad_input_is_refused():
    y, se = real_data("bcg")
    for arguments, words in (
        ((y, np.full(len(y), 0.2)), "errors are equal"),
        ((y[:2], se[:2]), "at least 3"),
        ((y, -se), "positive"),
        ((y,), "y and se"),
    ):
        with pytest.raises(InputError, match=words):
            copas_shi(*arguments)
    for gamma1, gamma2 in ((np.nan, 0), ([], []), ([0, 1], [0, 1, 2])):
        with pytest.raises(InputError, match="gamma1"):
            jc.copas_shi_at(y, se, gamma1=gamma1, gamma2=gamma2)


def test_path_geometry():
    np.testing.assert_allclose(contour_levels(-0.013, 0.214, 0), np.arange(0, 0.21, 0.02))
    assert len(contour_levels(0.3, 0.3, 1e-9)) == 0
    axis = np.linspace(0, 1, 20)
    np.testing.assert_allclose(heading(-4 * axis[:, None] - axis), [1, 0.25])
    distances, _ = crossings(lambda t: t + (t > 0.5), np.array([0.25, 0.75, 1.25, 1.75, 3]))
    np.testing.assert_allclose(distances, [0.25, 0.5, 0.75], atol=1e-6)
    assert len(crossings(lambda t: t, np.empty(0))[0]) == 0
