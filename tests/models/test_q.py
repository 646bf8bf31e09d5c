"""The quadrature behind q: its resolution, and what says that it is too coarse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import real_data

import jaxcopas as jc
from jaxcopas.models import Custom, Model, Parameter

Y, SE = real_data("hackshaw1998")
AT = 1e-6, 0.2, 0.1
pytestmark = pytest.mark.usefixtures("x64")


def spike(floor, z, xp=jnp):
    """A narrow peak between the usual nodes. q is so small that only its relative error shows."""
    return floor + 1e-3 * xp.exp(-0.5 * ((z - 0.81) / 0.04) ** 2)


def custom(**options):
    return Custom(lambda p, y, se: spike(p["w"], y / se), {"w": 0.5}, {"w": (0, 0.9)}, **options)


class Fine(Model):
    parameters = (Parameter("w", 0, 0.9),)
    resolution = 16

    def probability(self, own, y, se, mean, tau2):
        return spike(own[0], y / se)


def true_q(sd):
    """The peak is a normal curve, so its mean has a closed form."""
    height = stats.norm.pdf(0.81, AT[2] / SE, np.hypot(sd / SE, 0.04))
    return AT[0] + 1e-3 * 0.04 * np.sqrt(2 * np.pi) * height


SD = np.hypot(AT[1], SE)
DENSITY = np.sqrt(2 * np.pi) * stats.norm.pdf(Y, AT[2], SD)
TRUE = np.log(spike(AT[0], Y / SE, np) * DENSITY / true_q(SD)).sum()


@pytest.mark.parametrize("model", [custom(resolution=16), Fine()], ids=["function", "class"])
def test_a_higher_resolution_gives_the_true_likelihood_without_a_warning(model):
    assert jc.conditional_loglik(AT, Y, SE, model=model) == pytest.approx(TRUE, abs=0.02)
    assert jc.check_q(AT, Y, SE, model=model).ok


def test_the_check_gives_the_true_q_and_the_error_in_the_likelihood():
    model = custom()
    padded = np.append(Y, np.nan), np.append(SE, -1), np.arange(len(Y) + 1) < len(Y)
    found = jax.jit(lambda at: jc.check_q(at, *padded, model=model))(AT)
    np.testing.assert_allclose(found.integral, np.append(true_q(SD), np.nan), rtol=1e-8)
    value = jax.jit(lambda at: jc.conditional_loglik(at, Y, SE, model=model))(AT)
    assert not found.ok and abs(value - TRUE) > 10
    assert value - found.loglik_error == pytest.approx(TRUE, abs=1e-6)


def test_the_check_follows_the_effects():
    effects = jc.effects.StudentT()
    found = jc.check_q(AT, Y, SE, model=Fine(), effects=effects)
    each = [
        share * true_q(np.sqrt(part * AT[1] ** 2 + SE**2))
        for share, _, part in effects.components(())
    ]
    np.testing.assert_allclose(found.integral, sum(each), rtol=1e-8)
    assert found.ok


@pytest.mark.parametrize(
    "likelihood",
    [
        jc.conditional_loglik,
        jc.profile_loglik,
        lambda *given, model: jc.loglik(1e6, 1e-5, *given, model=model),
        jax.grad(jc.conditional_loglik),
    ],
    ids=["conditional", "profile", "full", "gradient"],
)
def test_a_likelihood_warns_where_q_is_wrong(likelihood):
    with pytest.warns(jc.CopasWarning, match="check_q.*resolution"):
        likelihood(AT, Y, SE, model=custom())


def test_a_wrong_closed_form_gets_a_warning_too():
    with pytest.warns(jc.CopasWarning, match="Correct its q"):
        jc.conditional_loglik(AT, Y, SE, model=custom(q=lambda p, se: p["w"]))


@pytest.mark.slow
def test_an_estimate_warns_where_q_is_wrong():
    with pytest.warns(jc.CopasWarning, match="check_q"):
        jc.estimate(Y, SE, model=custom(q=lambda p, se: 0.5 * p["w"]), hold={"w": 0.5})


@pytest.mark.parametrize("resolution", [0, 1.5, None])
def test_a_resolution_must_be_a_whole_number(resolution):
    with pytest.raises(jc.InputError, match="resolution must be a whole number"):
        custom(resolution=resolution)
    with pytest.raises(jc.InputError, match="resolution must be a whole number"):
        jc.check_q(AT, Y, SE, model=type("Mine", (Fine,), {"resolution": resolution})())
