"""What is averaged, and with what weights: the user's arguments, checked."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxcopas.data.checks import each, one_of, require, whole_number
from jaxcopas.data.errors import InputError
from jaxcopas.methods.average.mechanisms import (
    CopasPrior,
    CustomPrior,
    Hacking,
    Mechanism,
    Outliers,
    ProbitPrior,
    StepPrior,
)
from jaxcopas.models import Copas, Custom, Probit, Step

# The default scales of the priors, in units of the geometric mean of s. A slope's is per SD
# of its moderator.
SCALES = {"theta_scale": 3.0, "tau_scale": 1.0, "slope_scale": 2.0}
DRAWS = 200
_SIGNS = {"either": (1.0, -1.0), "positive": (1.0,), "negative": (-1.0,)}
NAMED = {
    "none": Mechanism(),
    "outliers": Outliers(),
    "copas": CopasPrior(),
    "step": StepPrior(Step()),
    "steps": StepPrior(Step((0.025, 0.5))),
    "two-sided": StepPrior(Step(favours="both")),
    "p-hacking": Hacking(),
    "probit": ProbitPrior(),
}
DEFAULT_WEIGHTS = {
    "none": 10, "outliers": 18, "copas": 14, "step": 14, "two-sided": 23, "p-hacking": 10,
    "probit": 11,
}  # fmt: skip


class Component(NamedTuple):
    """A mechanism, its prior weight, and the directions among which that is shared."""

    name: str
    mechanism: Mechanism
    weight: float
    signs: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Priors:
    """No selection comes first, with weight 0 if it is only there for the Bayes factor.

    A scale is None for its default, or has one entry a data set.
    """

    components: tuple[Component, ...]
    favours: str
    null_weight: float
    theta_scale: np.ndarray | None
    tau_scale: np.ndarray | None
    slope_scale: np.ndarray | None
    draws: int

    @property
    def nulls(self) -> tuple[bool, ...]:
        """Whether θ = 0, in each half of the average that has any weight."""
        return (False,) * (self.null_weight < 1) + (True,) * (self.null_weight > 0)

    def scales(self, unit: np.ndarray, rows: Any = ...) -> list[Any]:
        """Those of θ, τ and a slope, in the `unit` of each of `rows`. A default is one number."""
        given = {name: getattr(self, name) for name in SCALES}
        return [SCALES[name] if x is None else x[rows] / unit for name, x in given.items()]


def _mechanism(model: Any) -> tuple[Mechanism, str]:
    """A model with its prior, and the direction that it names itself."""
    if model is None or isinstance(model, str):
        one_of("none" if model is None else model, "a mechanism's name", tuple(NAMED))
        return NAMED[model or "none"], "either"
    if isinstance(model, Copas):
        return CopasPrior(), "either"
    if isinstance(model, Probit):
        return ProbitPrior(), model.favours
    if isinstance(model, Step):
        if model.favours == "both":
            return StepPrior(model), "either"
        return StepPrior(replace(model, favours="positive")), model.favours
    if isinstance(model, Custom):
        return CustomPrior(model), "either"
    raise InputError(
        "each of models must be one such as jc.models.Copas(), Step(), Probit() or Custom(...), "
        f"with its brackets, or one of {', '.join(map(repr, NAMED))}; not {model!r}"
    )


def _weighted(models: Any) -> list[tuple[Any, float]]:
    if models is None:
        return list(DEFAULT_WEIGHTS.items())
    if not isinstance(models, Mapping | list | tuple) or not models:
        raise InputError(
            f"models must be a list of models, or a dict of their prior weights, not {models!r}"
        )
    given = list(models.values()) if isinstance(models, Mapping) else 1
    weights = each(given, "the models' prior weights", len(models))
    require((weights > 0) & (weights < np.inf), weights, "a model's prior weight", "positive")
    return list(zip(models, weights.tolist(), strict=True))


def _components(models: Any, favours: str, copas: CopasPrior) -> tuple[Component, ...]:
    weighted = _weighted(models)
    found: dict[Any, Component] = {}
    total = sum(weight for _, weight in weighted)
    for model, weight in weighted:
        mechanism, own = _mechanism(model)
        mechanism = copas if isinstance(mechanism, CopasPrior) else mechanism
        if "either" not in (own, favours) and own != favours:
            raise InputError(f"{model!r} favours {own} results, but favours is {favours!r}")
        signs = _SIGNS[favours if own == "either" else own] if mechanism.directed else (1.0,)
        if (mechanism, signs) in found:
            raise InputError(f"models lists {mechanism.name} twice; give a dict of prior weights")
        name = mechanism.name + f" ({own})" * (own not in ("either", favours))
        if any(part.name == name for part in found.values()):
            name += f" {len(found) + 1}"
        found[mechanism, signs] = Component(name, mechanism, weight / total, signs)
    none = Mechanism()
    first = found.pop((none, (1.0,)), Component(none.name, none, 0.0, (1.0,)))
    return first, *found.values()


def _scale(value: Any, name: str, count: int) -> np.ndarray | None:
    if value is None:
        return None
    values = each(value, name, count)
    require((values > 0) & (values < np.inf), values, name, "positive")
    return values


def _fraction(value: Any, name: str, zero: bool) -> float:
    number = float(each(value, name, 1)[0])
    rule = "at least 0" if zero else "above 0"
    require(0 < number < 1 or (zero and number == 0), number, name, f"{rule} and below 1")
    return number


def checked_priors(
    count: int,
    favours: str = "either",
    null_weight: float = 0.0,
    models: Any = None,
    theta_scale: Any = None,
    tau_scale: Any = None,
    slope_scale: Any = None,
    min_probability: float = CopasPrior.min_probability,
    max_rho: float = CopasPrior.max_rho,
    draws: int = DRAWS,
) -> Priors:
    """The arguments of `average`, for `count` data sets."""
    one_of(favours, "favours", tuple(_SIGNS))
    copas = CopasPrior(
        min_probability=_fraction(min_probability, "min_probability", zero=False),
        max_rho=_fraction(max_rho, "max_rho", zero=False),
    )
    return Priors(
        _components(models, favours, copas),
        favours,
        _fraction(null_weight, "null_weight", zero=True),
        _scale(theta_scale, "theta_scale", count),
        _scale(tau_scale, "tau_scale", count),
        _scale(slope_scale, "slope_scale", count),
        whole_number(draws, "draws", 10),
    )
