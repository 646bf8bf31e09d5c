"""The logistic selection function of Preston, Ashby and Smyth (2004), as metafor has it."""

from dataclasses import dataclass
from math import inf

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopas.data.checks import one_of
from jaxcopas.data.region import Region
from jaxcopas.likelihood.outcomes import Outcome
from jaxcopas.likelihood.parameters import Params
from jaxcopas.likelihood.special import ndtr
from jaxcopas.models.base import Description, Model, chance_and_miss
from jaxcopas.models.part import Parameter, SearchSpace
from jaxcopas.optimize.variables import Scope

_STEEPEST = 100.0


@dataclass(frozen=True, eq=False)
class Logistic(Model):
    """The chance of publication falls smoothly with the p-value: π = 2 / (1 + exp(δ·p)).

    With ``method="conditional"`` it is metafor's ``selmodel(type="logistic")``. 0 ≤ δ ≤ 100.

    Parameters
    ----------
    favours
        "positive" or "negative" for a one-sided p-value, or "both" for the two-sided one.

    Examples
    --------
    >>> truth = {"delta": 5, "tau": 0, "theta": 0}
    >>> y, se, published = jc.simulate(0, truth, 10_000, model=jc.models.Logistic())
    >>> round(float(published.mean()), 1)
    0.3
    """

    favours: str = "positive"

    # A steep curve turns between z = 2 and 3, which needs more nodes.
    breaks = (-3.0, -2.4, -1.8, -1.2, 0.0, 1.2, 1.8, 2.4, 3.0)
    parameters = (
        Parameter(
            "delta",
            0.0,
            _STEEPEST,
            label="Fall with the p-value",
            start=1.0,
            assumes=f"selection is no steeper than delta = {_STEEPEST:g}, and never reversed",
            possible=(0, inf),
            without_bias=0.0,
            unselected=0.0,
            prior=(0.0, 10.0),
            rough_error=1.0,
        ),
    )

    def __post_init__(self) -> None:
        one_of(self.favours, "favours", ("positive", "negative", "both"))

    def describe(self, region: Region | None = None) -> Description:
        """What it says of publication."""
        side = "two-sided" if self.favours == "both" else f"one-sided ({self.favours} results)"
        usual = super().describe(region)
        return usual._replace(
            principle="a study's chance of publication is a falling logistic function of p, "
            f"{side}",
            explanation="delta is how fast the chance of publication falls with p: 0 means no "
            "selection.",
            count_note="A p-value of 0 is taken as certain of publication, so N is a lower bound.",
        )

    def probability(self, params: Params, y: Array, se: Array, mean: Array, tau2: Array) -> Array:
        """π."""
        if self.favours == "both":
            p_value = 2 * ndtr(-jnp.abs(y / se))
        else:
            p_value = ndtr(y / se if self.favours == "negative" else -y / se)
        fade = jnp.exp(-params[0] * p_value)
        return 2 * fade / (1 + fade)

    def selected(self, params: Params, outcome: Outcome) -> tuple[Array, Array]:
        """log π and 1 − q. π only turns at `breaks`, and has no jumps."""
        return chance_and_miss(self, (), params, outcome)

    def space(self, scope: Scope) -> SearchSpace:
        """The solver moves log(1 + δ)."""
        return _LogisticSpace(self, scope)

    def starts(self) -> np.ndarray:
        """Mild and strong selection, with θ where the studies are, on either side and far off."""
        mild = [(0, 1, 0.15), (0, 0, 0.15), (0, 1, 0.4), (0, 0, 0.5)]
        strong = [(side, 2, share) for side in (-1, 1) for share in (0.5, 0.8)]
        return np.array([*mild, *strong, (-5, 40, 0.5), (5, 40, 0.5)])


class _LogisticSpace(SearchSpace):
    def boxes(self) -> tuple[Array, Array]:
        lower, upper = self.to_variables(self._ends())
        return lower[None], upper[None]

    def from_variables(self, x: Array) -> Array:
        return jnp.expm1(x)

    def to_variables(self, params: Array) -> Array:
        return jnp.log1p(params)
