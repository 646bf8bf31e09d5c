import jax
import numpy as np
import pytest
from scipy import optimize, special
from support import central_difference, printed_h2, printed_loglik, real_data

import jaxcopas as jc

Y, SE = real_data("egger2001")
INSIDE = np.array([-0.7, 0.1, -0.5, 0.3, -0.2])
# A flat curve, the floor on publication, the approach to no selection, and tau = 0.
CURVES = [(-0.7, 0.1), (0.2, 0), (-1.28, 0), (1.5, 0.1), (3, 0), (8, 0), (27, 0), (50, 0), (-1, 3)]
POINTS = [np.array([*curve, -0.5, tau, -0.2]) for curve in CURVES for tau in (0.3, 0)]


def test_values_match_the_printed_formulas(x64):
    chance = special.ndtr(INSIDE[0] + INSIDE[1] / SE)
    best = optimize.minimize(
        lambda x: -printed_loglik([*x, *INSIDE], Y, SE),
        [len(Y) / chance.mean(), chance.mean()],
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-11},
    )
    padded = np.append(Y, np.nan), np.append(SE, -1), np.arange(len(Y) + 1) < len(Y)
    assert jc.profile_loglik(INSIDE, *padded) == pytest.approx(-best.fun, abs=1e-8)
    conditional = printed_h2(INSIDE, Y, SE) - np.log(chance).sum()
    assert jc.conditional_loglik(INSIDE, *padded) == pytest.approx(conditional, abs=1e-9)


@pytest.mark.parametrize("name", ["profile_loglik", "conditional_loglik"])
def test_derivatives_are_exact_up_to_the_edges(x64, name):
    both = jax.jit(jax.value_and_grad(lambda gamma: getattr(jc, name)(gamma, Y, SE)))
    hessian = jax.jit(jax.jacfwd(lambda gamma: both(gamma)[1]))
    for point in POINTS:
        for order, exact in enumerate((both(point)[1], hessian(point))):
            rough = central_difference(lambda x, i=order: np.asarray(both(x)[i]), point, 1e-6)
            np.testing.assert_allclose(exact, rough, rtol=1e-5, atol=1e-5, equal_nan=False)


@pytest.mark.parametrize("model", [jc.models.Step(), None])
def test_loglik_with_a_model_and_moderators_is_the_formula(x64, model):
    x, own = np.linspace(-1, 1, len(Y)), (1, 0.4) if model else INSIDE[:3]
    mean, sd = -0.2 + 0.1 * x, np.hypot(0.3, SE)
    if model:
        chance = 0.4 + 0.6 * special.ndtr((mean - 1.959963984540054 * SE) / sd)
        h2 = np.sum(np.log(np.where(Y / SE > 1.96, 1, 0.4) / sd) - ((Y - mean) / sd) ** 2 / 2)
    else:
        chance, h2 = special.ndtr(own[0] + own[1] / SE), printed_h2(INSIDE, Y - 0.1 * x, SE)
    # At the mean chance, the weights are equal and h3 is 0.
    n, N, alpha = len(Y), 30, chance.mean()
    h1 = np.log(special.binom(N, n)) + (N - n) * np.log1p(-alpha)
    found = jc.loglik(N, alpha, (*own, 0.3, -0.2, 0.1), Y, SE, model=model, moderators=x)
    assert found == pytest.approx(h1 + h2, abs=1e-8)
    names = model.names if model else jc.Gamma._fields[:3]
    named = {"x1": 0.1, "theta": -0.2, "tau": 0.3, **dict(zip(names, own, strict=True))}
    assert jc.loglik(N, alpha, named, Y, SE, model=model, moderators=x) == found


def test_a_dict_of_parameters_gets_a_dict_of_derivatives(x64):
    named = dict(zip(jc.Gamma._fields, INSIDE, strict=True))
    found = jax.grad(jc.conditional_loglik)(named, Y, SE)
    rough = central_difference(lambda x: np.asarray(jc.conditional_loglik(x, Y, SE)), INSIDE, 1e-6)
    np.testing.assert_allclose([found[name] for name in named], rough, rtol=1e-5)
    named["mu"] = named.pop("theta")
    with pytest.raises(jc.InputError, match="lacks theta and also has 'mu'"):
        jc.profile_loglik(named, Y, SE)
