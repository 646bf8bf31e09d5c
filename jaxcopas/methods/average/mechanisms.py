"""A mechanism of the average is a model with its prior."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias, cast

import numpy as np
from jax import Array

from jaxcopas.data.checks import one_of
from jaxcopas.data.errors import InputError
from jaxcopas.data.types import Record
from jaxcopas.effects.base import Effects
from jaxcopas.effects.mixture import joined
from jaxcopas.effects.outliers import Outliers
from jaxcopas.likelihood.parameters import Component, Own
from jaxcopas.models.base import Model, checked_model
from jaxcopas.models.none import NoSelection
from jaxcopas.models.prior import Prior
from jaxcopas.models.registry import built_in, named
from jaxcopas.models.step import Step
from jaxcopas.search.problem import Region

ModelOrName: TypeAlias = Model | str | None

# Mechanisms with a name of their own, beside those of the built-in models.
_VARIANTS = {
    "outliers": joined(NoSelection(), Outliers()),
    "steps": Step((0.025, 0.5)),
    "two-sided": Step(favours="both"),
}


@dataclass(frozen=True)
class Mechanism:
    """If `model` has a direction, it favours positive results; the other turns the data over."""

    model: Model
    prior: Prior

    @property
    def directed(self) -> bool:
        return self.model.favours == "positive"

    def components(self, own: Own) -> Sequence[Component[Array]]:
        """The true effects as a mixture of normals, by arithmetic that serves JAX's arrays too."""
        return cast(Sequence[Component[Array]], self.model.components(cast(np.ndarray, own)))

    def record(self) -> Record:
        return {"model": self.model.record(), "prior": self.prior.record()}


def mechanism_of(
    given: ModelOrName, region: Region, effects: Effects | None = None
) -> tuple[Mechanism, str]:
    """The mechanism, and the direction that its model names itself, or "either".

    It gets `effects` unless it has a distribution of effects already.
    """
    names = (*built_in("models"), *_VARIANTS)
    if given is None or isinstance(given, str):
        name = "none" if given is None else given
        one_of(name, "a mechanism's name", names)
        model, direction = _VARIANTS.get(name) or named(Model, name), "either"
    elif isinstance(given, Model):
        model = checked_model(given)
        direction = model.favours if model.favours in ("positive", "negative") else "either"
    else:
        raise InputError(
            "each of models must be one such as jc.models.Copas(), Step(), Probit() or "
            f"Custom(...), with its brackets, or one of {', '.join(map(repr, names))}; "
            f"not {given!r}"
        )
    model = joined(model, effects if model is model.selection else None)
    return Mechanism(model.turned_positive(), model.prior(region)), direction
