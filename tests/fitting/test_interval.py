from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import central_difference, real_data

import jaxcopas as jc

pytestmark = pytest.mark.usefixtures("x64")

TRUTH = (-0.6, 0.8, 0.6, 0.3, 0.4)
CURVE = TRUTH[:2]


@pytest.mark.slow
@pytest.mark.longest
def test_drawing_fitting_and_testing_are_one_differentiable_program():
    def draw(seed, p):
        return jc.simulate(seed, (*TRUTH[:3], p[0], 0.4), 30), {"selection": CURVE, "max_rho": p[1]}

    def ends(seed, p):
        data, options = draw(seed, p)
        return jnp.stack(jc.interval(*data, "rho", 0.8, **options))

    def at_ends(seed, p, found):
        data, options = draw(seed, p)
        return jax.vmap(lambda rho: jc.estimate(*data, **options, hold={"rho": rho}).loglik)(found)

    def replicates(seeds, points):
        # The replicates share this shift, so the last one's NaN could spoil the others' slopes.
        def shifted(shift):
            return (jax.vmap(ends)(seeds, points + shift),) * 2

        slopes, found = jax.jacrev(shifted, has_aux=True)(jnp.zeros(2))
        return found, slopes, jax.vmap(at_ends)(seeds, points, found)

    def fit(seed, p):
        (y, se, mask), options = draw(seed, p)
        return jc.fit(y[mask], se[mask], **options)

    def confint(seed, p):
        return np.array(fit(seed, p).confint("rho", 0.8))

    seeds, points = np.arange(4), np.array([[0.1, 0.8], [0.3, 0.9], [0.2, 0.7], [-1, 0.8]])
    lowered = jax.jit(replicates).lower(seeds, points)
    assert "callback" not in lowered.as_text()
    found, slopes, held = map(np.asarray, lowered.compile()(seeds, points))
    on_limit = abs(found) == points[:, 1:]
    assert 0 < on_limit.sum() < 6
    for seed, p in enumerate(points[:3]):
        np.testing.assert_allclose(found[seed], confint(seed, p), atol=1e-9)
        expected = central_difference(partial(confint, seed), p, 1e-3)
        np.testing.assert_allclose(slopes[seed], expected, rtol=1e-3, atol=1e-4)
        statistic = 2 * (fit(seed, p).loglik - held[seed])
        np.testing.assert_allclose(statistic[~on_limit[seed]], 1.2815516**2, rtol=1e-5)
    assert np.isnan(found[3]).all() and np.isnan(slopes[3]).all()


@pytest.mark.slow
def test_the_adjusted_interval_is_confint_and_has_its_derivatives():
    y, se = real_data("egger2001")
    mask = np.arange(len(y) + 2) < len(y)
    shifts = np.random.default_rng(0).normal(size=(2, len(y)))

    def arguments(p):
        data = y + p[0] * shifts[0] * se, se * (1 + p[1] * shifts[1])
        return data, {"min_probability": p[2], "hold": {"rho": p[3]}}

    def ends(p):
        data, options = arguments(p)
        padded = (jnp.pad(each, (0, 2), constant_values=np.nan) for each in data)
        return jnp.stack(jc.interval(*padded, mask, **options))

    def confint(p):
        data, options = arguments(p)
        return np.array(jc.fit(*data, **options).confint())

    # Reverse mode is the transpose of the same linear map, so one search serves both.
    @jax.jit
    def with_derivatives(p):
        value, linear = jax.linearize(ends, p)
        (reverse,) = jax.vmap(jax.linear_transpose(linear, p))(jnp.eye(2))
        return value, jax.vmap(linear, out_axes=1)(jnp.eye(len(p))), reverse

    moved = np.zeros(4, bool)
    for point in np.array([[0, 0, 0.3, -0.8], [0.5, 0.1, 0.6, -0.5]]):
        value, forward, reverse = with_derivatives(point)
        np.testing.assert_allclose(value, confint(point), atol=1e-9)
        expected = central_difference(confint, point, 1e-3)
        np.testing.assert_allclose(forward, expected, rtol=1e-3, atol=1e-4)
        np.testing.assert_allclose(reverse, forward, rtol=1e-8, atol=1e-10)
        moved |= (abs(expected) > 0.01).any(axis=0)
    assert moved.all()


@pytest.mark.slow
def test_a_held_nan_leaves_the_probits_slope_free_for_the_calibration_too():
    (y, se), model = real_data("hackshaw1998"), jc.models.Probit()
    with jax.enable_x64(True):
        ends = jax.jit(lambda b: jc.interval(y, se, model=model, hold={"b": b}))(jnp.nan)
    np.testing.assert_allclose(ends, jc.fit(y, se, model=model).confint(), atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"name": "gamma1"}, "the parameter must be one of"),
        ({"level": 95}, "between 0 and 1"),
        ({"calibration": "bootstrap"}, "calibration must be one of"),
        ({"name": "N", "method": "conditional", "calibration": "chi2"}, "not a parameter of"),
    ],
)
def test_what_has_no_interval_is_refused(options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.interval(*real_data("bcg"), **options)


def test_a_traced_level_and_float32_are_refused():
    with pytest.raises(jc.InputError, match="level cannot be traced"):
        jax.jit(jc.interval)(*real_data("bcg"), level=0.9)
    with jax.enable_x64(False), pytest.raises(jc.InputError, match="interval needs float64"):
        jc.interval(*real_data("bcg"))


def test_traced_draws_are_the_eager_ones_or_nan():
    draw = partial(jc.simulate, N=7, replicates=3, model=jc.models.Step())
    truth, se = {"theta": 0.1, "tau": 0.2, "weight1": 1.0, "weight2": 0.3}, np.linspace(0.1, 1, 7)
    traced, key = jax.jit(draw), jax.random.key(5)
    for ours, eager in zip(traced(key, truth, se=se), draw(5, truth, se=se), strict=True):
        assert isinstance(ours, jax.Array)
        np.testing.assert_allclose(ours, eager, rtol=1e-13, atol=1e-14)
    for change, errors in ({"weight2": 1.5}, se), ({"tau": -1.0}, se), ({}, se - 0.2):
        y, _, mask = traced(key, truth | change, se=errors)
        assert np.isnan(y).all() and not mask.any()
    for constant in key, jax.random.PRNGKey(5):
        assert jax.eval_shape(lambda k=constant: draw(k, truth))[0].shape == (3, 7)


def test_traced_draws_refuse_what_they_can():
    with pytest.raises(jc.InputError, match="tau must be at least 0"):
        jax.jit(lambda key: jc.simulate(key, (0, 0, 0, -1, 0), 4))(0)
    with pytest.raises(jc.InputError, match="a sampler that draws with jax"):
        jax.jit(lambda key: jc.simulate(key, TRUTH, 4, se=lambda _, shape: np.ones(shape)))(0)
    with pytest.raises(jc.InputError, match="N and replicates cannot be traced"):
        jax.jit(jc.simulate)(0, TRUTH, 4)
    with jax.enable_x64(False), pytest.raises(jc.InputError, match="needs float64"):
        jax.jit(lambda key: jc.simulate(key, TRUTH, 4))(0)
