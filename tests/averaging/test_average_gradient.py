import json

import numpy as np
import pytest
from command import example_file, jaxcopas
from scipy.stats import cauchy, halfcauchy, norm
from support import central_difference

import jaxcopas as jc

SMOKE = jc.load_example("hackshaw1998")
Y, SE = SMOKE.y[:10], SMOKE.se[:10]


def assert_close(found, expected, share):
    np.testing.assert_allclose(found, expected, atol=share * np.abs(expected).max())


def by_differences(y, se, means, **options):
    """In each y and then each se, from one batch of averages with many draws."""
    # Over a longer step the sampler would change its numbers of draws, which adds noise.
    moves = 1e-7 * np.diag(np.r_[se, se])
    moved = np.r_[y, se] + np.vstack([moves, -moves])
    result = jc.average(*np.hsplit(moved, 2), draws=4000, **options)
    up, down = np.hsplit(np.array(means(result)), 2)
    return (up - down) / (2 * moves.diagonal())


@pytest.mark.parametrize("scales", [{}, {"theta_scale": 0.2, "tau_scale": 0.1}])
def test_without_selection_it_is_the_derivative_of_a_quadrature(scales):
    theta, tau = np.linspace(-2, 2.5, 200)[:, None], np.linspace(0.005, 2.995, 300)

    def means(x):
        y, se, unit = x[:10], x[10:20], np.exp(np.log(x[10:20]).mean())
        wide = scales.get("theta_scale", 3 * unit) + x[20]
        mass = 0.8 * norm.pdf(theta, 0, wide) + 0.2 * cauchy.pdf(theta, 0, wide)
        mass = mass * halfcauchy.pdf(tau, 0, scales.get("tau_scale", unit) + x[21])
        mass *= norm.pdf(y, theta[..., None], np.hypot(tau[:, None], se)).prod(axis=2)
        return np.array([(mass * theta).sum(), (mass * tau).sum()]) / mass.sum()

    exact = central_difference(means, np.r_[Y, SE, 0, 0], 1e-5).reshape(2, 22)
    result = jc.average(Y, SE, models=["none"], draws=4000, **scales)
    for name, expected in zip(("theta", "tau"), exact, strict=True):
        found = result.gradient(name)
        assert_close(found.y, expected[:10], 0.003)
        assert_close(found.se, expected[10:20], 0.003)
        assert_close([found.theta_scale, found.tau_scale], expected[20:], 0.005)
    assert np.abs(result.gradient("N").se).max() < 1e-9


@pytest.mark.parametrize("options", [{}, {"null_weight": 0.5, "favours": "negative"}])
@pytest.mark.slow
def test_it_agrees_with_differences_of_the_whole_average(options):
    y, se = -Y[:6], SE[:6]
    assert np.abs(np.abs(y / se)[:, None] - [0, 1.96]).min() > 0.05, "no study may cross a cut"
    rough = by_differences(y, se, lambda result: (result.theta, result.tau, result.N), **options)
    result = jc.average(y, se, draws=1000, **options)
    for name, expected in zip(("theta", "tau", "N"), rough, strict=True):
        assert_close(np.concatenate(result.influence(name)), expected, 0.03)


@pytest.mark.slow
def test_a_change_of_unit_scales_the_means_and_a_change_of_sign_turns_them():
    """Σ x ∂m/∂x over everything with the unit of y is m, or 0 for N, which has no unit."""
    for given in ({}, {"theta_scale": 0.3, "tau_scale": 0.1}):
        both = {key: [scale, 100 * scale] for key, scale in given.items()}
        result = jc.average([(Y, SE), (-100 * Y, 100 * SE)], draws=400, **both)
        for name, expected in (("theta", result.theta[0]), ("tau", result.tau[0]), ("N", 0)):
            found = result.gradient(name)
            total = found.y[0] @ Y + found.se[0] @ SE
            total += sum(scale * getattr(found, key)[0] for key, scale in given.items())
            assert abs(total - expected) < 0.02 * result.sd(name)[0]
            factor = {"theta": -1, "tau": 1, "N": 0.01}[name]
            assert_close(found.y[1], -factor * found.y[0], 1e-6)
            assert_close(found.se[1], factor * found.se[0], 1e-6)


@pytest.mark.parametrize("cluster", [None, np.arange(12) // 2])
def test_slopes_and_clusters(cluster):
    rng = np.random.default_rng(0)
    x, se = np.arange(12.0) + 3, rng.uniform(0.1, 0.3, 12)
    y = 0.05 * x + np.repeat(rng.normal(0, 0.4, 6), 2) + rng.normal(0, 0.05, 12)
    options = {"models": ["none", "step"], "moderators": {"x": x}, "cluster": cluster}
    result = jc.average(y, se, draws=2000, **options)
    assert (result.design_effect > 1.2) == (cluster is not None)
    rough = by_differences(y, se, lambda r: (r.theta, r.beta[:, 0], r.effect), **options)
    for name, expected in zip(("theta", "x", "effect"), rough, strict=True):
        assert_close(np.concatenate(result.influence(name)), expected, 0.03)
    scale = result.priors["slope_scale"] * np.array([1, 1 + 1e-7])
    twice = np.tile(y, (2, 1)), np.tile(se, (2, 1))
    moved = jc.average(*twice, slope_scale=scale, draws=4000, **options)
    expected = np.diff(moved.beta[:, 0]) / np.diff(scale)
    assert_close(result.gradient("x").slope_scale, expected, 0.03)


def test_a_batch_keeps_each_study_in_its_slot():
    y, se = np.tile(SMOKE.y[:20], (3, 1)), np.tile(SMOKE.se[:20], (3, 1))
    mask = np.array([np.arange(20) != 4, np.arange(20) < 2, np.arange(20) % 2 == 1])
    with pytest.warns(jc.CopasWarning, match="fewer than 3"):
        found = jc.average(y, se, mask, models=["none", "step"]).gradient()
    assert np.isnan(found.y[~mask]).all() and np.isnan([found.y[1, 0], found.tau_scale[1]]).all()
    for row in (0, 2):
        alone = jc.average(y[row], se[row], mask[row], models=["none", "step"]).gradient()
        assert_close(found.se[row, mask[row]], alone.se, 1e-6)
    assert "Data set" in str(found) and "jumps" in str(alone)


def test_what_is_undefined_is_flagged():
    with pytest.warns(jc.CopasWarning, match="no derivative in the standard errors"):
        found = jc.average(Y, np.full(10, 0.3)).gradient()
    assert np.isnan(found.se).all() and np.isfinite(found.y).all()
    assert np.isfinite(jc.average(Y, np.full(10, 0.3), models=["step"]).gradient().se).all()
    with pytest.raises(jc.InputError, match="must be one of"):
        jc.average(Y, SE).gradient("rho")


def test_the_command_and_the_plot_show_the_influences(tmp_path):
    path = example_file("hackshaw1998", tmp_path)
    flags = ["average", path, "--models", "none,step", "--influence"]
    result = jc.average(SMOKE, models=["none", "step"])
    found = result.influence()
    record = json.loads(jaxcopas(*flags, "--json").stdout)["studies"]
    np.testing.assert_allclose([record["influence"], record["se_influence"]], found)
    assert f"{found.y.max():.3f}" in jaxcopas(*flags).stdout
    drawn = [axes.lines[0].get_xdata() for axes in jc.plots.influence(result).axes]
    np.testing.assert_allclose(drawn, found)
