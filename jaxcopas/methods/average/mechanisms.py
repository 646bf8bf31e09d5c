"""The mechanisms that are averaged: a selection model with a prior for its own parameters.

Each is written for selection in favour of positive results; the other direction turns the data
over. Its parameters are functions of independent uniform variables, and that is their prior.
"""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxcopas.likelihood.elementary import log
from jaxcopas.likelihood.normal import LOG_SQRT_2PI, ndtr
from jaxcopas.models import Copas, Custom, Probit, Step

_SIGNIFICANT = NormalDist().inv_cdf(0.975)
_NEARLY_ONE = 1 - 1e-15


def _between(low: Any, high: Any, share: Array) -> Array:
    return low + (high - low) * share


class Scale(NamedTuple):
    """The unit that the effects were divided by, and the extreme standard errors after that."""

    unit: Array
    least_se: Array
    most_se: Array


@dataclass(frozen=True)
class Mechanism:
    """Every study is published. The other mechanisms replace these methods."""

    # Whether turning the data over makes another mechanism of it.
    directed: ClassVar[bool] = False

    @property
    def name(self) -> str:
        return "no selection"

    @property
    def prior(self) -> str:
        return "every study is published"

    @property
    def size(self) -> int:
        """How many uniform variables it takes."""
        return 0

    def parameters(self, uniform: Array, scale: Scale) -> Any:
        return None

    def log_probability(self, own: Any, y: Array, se: Array, mean: Array, tau2: Array) -> Array:
        """log π."""
        return jnp.zeros_like(tau2)

    def miss(self, own: Any, se: Array, mean: Array, tau2: Array) -> Array:
        """1 − q."""
        return jnp.zeros_like(tau2)


@dataclass(frozen=True)
class _OfModel(Mechanism):
    model: Any
    directed: ClassVar[bool] = True

    def log_probability(self, own: Any, y: Array, se: Array, mean: Array, tau2: Array) -> Array:
        return self.model.log_probability(own, y, se, mean, tau2)

    def miss(self, own: Any, se: Array, mean: Array, tau2: Array) -> Array:
        return self.model.miss(own, se, mean, tau2)


@dataclass(frozen=True)
class CopasPrior(_OfModel):
    model: Copas = Copas()
    min_probability: float = 0.1
    max_rho: float = 0.99
    name, size = "Copas", 3

    @property
    def prior(self) -> str:
        return (
            f"the least precise study's chance p is uniform from {self.min_probability:g} to 1, "
            f"the most precise one's is p + (1 - p) sqrt(U), and |rho| is {self.max_rho:g} U"
        )

    def parameters(self, uniform: Array, scale: Scale) -> Any:
        least = _between(self.min_probability, 1, uniform[0])
        most = _between(least, 1, jnp.sqrt(uniform[1]))
        low, high = ndtri(jnp.minimum(jnp.stack([least, most]), _NEARLY_ONE))
        # Standard errors that differ only by rounding are equal.
        span = jnp.maximum(1 / scale.least_se - 1 / scale.most_se, 1e-6 / scale.most_se)
        gamma2 = (high - low) / span
        return low - gamma2 / scale.most_se, gamma2, self.max_rho * uniform[2]


@dataclass(frozen=True)
class ProbitPrior(_OfModel):
    """π = floor + (1 − floor) Φ(a + b y/s).

    Without the floor, studies that all lie in the tail of a distant distribution would fit well.
    Slopes near 0 are left to "no selection": with a large τ they would mimic any shift of θ.
    """

    model: Probit = Probit()
    name, size = "probit", 2
    floor, chances, slopes = 0.002, (0.1, 0.6), (0.6, 2.0)

    @property
    def prior(self) -> str:
        return (
            "the chance at z = 0 is uniform from {:g} to {:g}, and its probit rises by {:g} to "
            "{:g} for each unit of z; no chance is below {:g}"
        ).format(*self.chances, *self.slopes, self.floor)

    def parameters(self, uniform: Array, scale: Scale) -> Any:
        return ndtri(_between(*self.chances, uniform[0])), _between(*self.slopes, uniform[1])

    def log_probability(self, own: Any, y: Array, se: Array, mean: Array, tau2: Array) -> Array:
        return log(_between(self.floor, 1, ndtr(own[0] + own[1] * (y / se))))

    def miss(self, own: Any, se: Array, mean: Array, tau2: Array) -> Array:
        return (1 - self.floor) * super().miss(own, se, mean, tau2)


@dataclass(frozen=True)
class StepPrior(_OfModel):
    model: Step = Step()

    @property
    def directed(self) -> bool:  # type: ignore[override]
        return self.model.favours != "both"

    @property
    def name(self) -> str:
        cuts = self.model.cuts
        kind = "two-sided " * (not self.directed) + "free " * (not self.model.monotone)
        return f"{kind}step{'s' * (len(cuts) > 1)} at {', '.join(f'{cut:g}' for cut in cuts)}"

    @property
    def prior(self) -> str:
        if self.model.monotone:
            return "each weight is U times the one before"
        return "each weight is U, divided by the largest"

    @property
    def size(self) -> int:
        return len(self.model.cuts) + (not self.model.monotone)

    def parameters(self, uniform: Array, scale: Scale) -> Any:
        """The weights, and their logarithms, which are too dear to take for every study."""
        weights = [jnp.ones_like(uniform[0])]
        for share in uniform:
            weights.append(weights[-1] * share)
        if not self.model.monotone:
            weights = list(uniform / uniform.max(axis=0))
        return weights, [log(weight) for weight in weights]

    def log_probability(self, own: Any, y: Array, se: Array, mean: Array, tau2: Array) -> Array:
        band = self.model._band(y, se)
        chances = ((band == index) * value for index, value in enumerate(own[1]))
        return sum(chances, jnp.zeros_like(tau2))

    def miss(self, own: Any, se: Array, mean: Array, tau2: Array) -> Array:
        return super().miss(own[0], se, mean, tau2)


@dataclass(frozen=True)
class Hacking(Mechanism):
    """A share of the results that fall short of significance are reworked until they just pass it.

    They land beyond z = 1.96 by an exponential amount, and the rest meet two steps. So π is here
    the density of what is published over f2, and may exceed 1.
    """

    directed: ClassVar[bool] = True
    name, size = "p-hacking", 3
    overshoot = 0.4

    @property
    def prior(self) -> str:
        return (
            "a share U of the results short of significance are pushed past it, by "
            f"{self.overshoot:g} in z on average; the rest meet the steps at 0.025, 0.5"
        )

    def parameters(self, uniform: Array, scale: Scale) -> Any:
        """The share pushed, and the chance that a weak or a contrary result appears as it is."""
        weak = (1 - uniform[0]) * uniform[1]
        return uniform[0], weak, weak * uniform[2]

    def log_probability(self, own: Any, y: Array, se: Array, mean: Array, tau2: Array) -> Array:
        pushed, weak, contrary = own
        past, scale = y / se - _SIGNIFICANT, lax.rsqrt(tau2 + se * se)
        exponent = 0.5 * ((y - mean) * scale) ** 2 + LOG_SQRT_2PI - past * (1 / self.overshoot)
        landing = jnp.exp(jnp.clip(exponent, -600, 600)) / (self.overshoot * se * scale)
        short = ndtr((_SIGNIFICANT * se - mean) * scale)
        kept = jnp.where(y >= 0, weak, contrary)
        return log(jnp.where(past >= 0, 1 + pushed * short * landing, kept))

    def miss(self, own: Any, se: Array, mean: Array, tau2: Array) -> Array:
        pushed, weak, contrary = own
        scale = lax.rsqrt(tau2 + se * se)
        short, negative = ndtr((_SIGNIFICANT * se - mean) * scale), ndtr(-mean * scale)
        return short * (1 - pushed - weak) + negative * (weak - contrary)


@dataclass(frozen=True)
class CustomPrior(Mechanism):
    """The user's function sees the studies in their own unit and with their own sign."""

    model: Custom

    @property
    def name(self) -> str:
        return repr(self.model)

    @property
    def prior(self) -> str:
        bounds = zip(self.model.names, self.model.limits(None), strict=True)
        return ", ".join(f"{name} is uniform from {a:g} to {b:g}" for name, (a, b) in bounds)

    @property
    def size(self) -> int:
        return len(self.model.names)

    def parameters(self, uniform: Array, scale: Scale) -> Any:
        low, high = np.array(self.model.limits(None)).T
        return _between(low, high, jnp.moveaxis(uniform, 0, -1)), scale.unit

    @staticmethod
    def _at_each_point(method: Any, own: Any, *arguments: Array) -> Array:
        values, unit = own
        *lengths, tau2 = arguments
        given = jnp.broadcast_arrays(*(length * unit for length in lengths), tau2 * unit**2)
        return jax.vmap(jax.vmap(method))(values, *given)

    def log_probability(self, own: Any, y: Array, se: Array, mean: Array, tau2: Array) -> Array:
        return self._at_each_point(self.model.log_probability, own, y, se, mean, tau2)

    def miss(self, own: Any, se: Array, mean: Array, tau2: Array) -> Array:
        return self._at_each_point(self.model.miss, own, se, mean, tau2)
