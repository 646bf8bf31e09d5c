"""What a user sets in a subclass is honoured or refused."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcopas as jc
from jaxcopas.fitting.options import checked_options
from jaxcopas.models import Copas, Logistic, PHacking, Probit, Step

STUDIES = jc.load_example("hackshaw1998")


def redeclaring(kind, name, **settings):
    """A subclass in which one parameter has these settings."""

    class Mine(kind):
        @property
        def parameters(self):
            return [replace(p, **settings) if p.name == name else p for p in super().parameters]

    return Mine


class Conditional:
    default_method = "conditional"


class Chosen(Logistic):
    default_method = "conditional"


class Halving:
    def probability(self, own, y, se, mean, tau2):
        return 0.5 + 0 * y


@pytest.mark.parametrize("parents", [(Chosen,), (Conditional, Logistic), (Logistic, Conditional)])
@pytest.mark.parametrize("effects", [None, jc.effects.Outliers()])
def test_a_chosen_likelihood_outlasts_a_new_chance_of_publication(parents, effects):
    model = type("Mine", (Halving, *parents), {})()
    assert checked_options(1, model=model, effects=effects).method == "conditional"


@pytest.mark.slow
def test_the_average_uses_a_steps_stated_prior():
    narrow = redeclaring(Step, "weight2", prior=(0.0999, 0.1001))()
    found = jc.average(STUDIES, models=[narrow], theta_scale=100, tau_scale=0.01)
    held = jc.fit(STUDIES, model=Step(), hold={"weight2": 0.1, "tau": 0})
    free = jc.fit(STUDIES, model=Step(), hold={"tau": 0})
    assert abs(free.theta - held.theta) > 0.05
    assert found.theta == pytest.approx(held.theta, abs=0.005)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (redeclaring(Copas, "rho", prior=(0, 0.5))(), "changes `prior` for rho"),
        (redeclaring(Probit, "a", prior=(0, 0.5))(), "changes `prior` for a"),
        (redeclaring(Probit, "b", upper=1)(), "changes `upper` for b"),
        (redeclaring(Step, "weight2", prior=(0.1, 0.5))((0.025, 0.5)), "do not overlap"),
        (redeclaring(Logistic, "delta", prior=(2, 1))(), "prior of delta must be finite"),
    ],
)
def test_a_prior_that_cannot_be_used_is_refused(model, message):
    with pytest.raises(jc.InputError, match=message):
        jc.average(STUDIES, models=[model])


@pytest.mark.parametrize(
    ("kind", "name"), [(PHacking, "kept"), (jc.effects.Outliers, "outlier_share")]
)
def test_a_stated_prior_is_the_one_described(kind, name):
    prior = redeclaring(kind, name, prior=(0.1, 0.2))().prior(jc.Region())
    assert f"{name} is uniform from 0.1 to 0.2" in prior.words


@pytest.mark.parametrize(("kind", "name"), [(Step, "weight2"), (Copas, "rho")])
def test_bounds_that_the_search_cannot_follow_are_refused(kind, name):
    with pytest.raises(jc.InputError, match=f"changes `lower` for {name}"):
        jc.fit(STUDIES, model=redeclaring(kind, name, lower=0.9)())


@pytest.mark.slow
def test_a_logistic_subclass_keeps_to_its_bounds_and_climbs_from_its_start():
    class Hidden(redeclaring(Logistic, "delta", lower=20.0, upper=60.0, start=41.0)):
        """Selection is all but absent, which fits these data best, only in a narrow dip."""

        def probability(self, own, y, se, mean, tau2):
            delta = own[0] * (1 - 0.98 * jnp.exp(-(((own[0] - 41.02) / 0.05) ** 2)))
            return super().probability([delta], -y, se, mean, tau2)

    fit = jc.fit(STUDIES, model=Hidden(), method="conditional", hold={"tau": 0.1, "theta": 0.2})
    assert fit.delta == pytest.approx(41.02, abs=0.01)


def test_a_class_attribute_that_an_argument_would_override_is_refused():
    class Negative(Step):
        favours = "negative"

    class Heavy(jc.effects.StudentT):
        df = 3

    @dataclass(frozen=True)
    class Declared(Step):
        favours: str = "negative"

    for options in {"model": Negative()}, {"effects": Heavy()}:
        with pytest.raises(jc.InputError, match="in its class, where the argument"):
            jc.fit(STUDIES, **options)
    truth = {"weight1": 1, "weight2": 0.1, "tau": 0, "theta": 0}
    for model in Negative(favours="negative"), Declared():
        y, _, published = jc.simulate(0, truth, 2000, model=model)
        assert np.mean(y[published]) < -0.1
