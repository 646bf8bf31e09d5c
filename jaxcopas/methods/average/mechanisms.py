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
from scipy import special

from jaxcopas.likelihood.elementary import log
from jaxcopas.likelihood.normal import LOG_SQRT_2PI, log_ndtr, ndtr
from jaxcopas.models import Copas, Custom, Probit, Step

_SIGNIFICANT = NormalDist().inv_cdf(0.975)
_NEARLY_ONE = 1 - 1e-15


def _between(low: Any, high: Any, share: Any) -> Any:
    return low + (high - low) * share


class Scale(NamedTuple):
    """The unit that the effects were divided by, and the extreme standard errors after that.

    A prior may also depend on the mean `effect` and on `tau2`. The typical study has s = 1.
    """

    unit: Array
    least_se: Array
    most_se: Array
    effect: Any = None
    tau2: Any = None


@dataclass(frozen=True)
class Mechanism:
    """Every study is published. The other mechanisms replace these methods."""

    # Whether turning the data over makes another mechanism of it.
    directed: ClassVar[bool] = False
    selects: ClassVar[bool] = False
    # Where other peaks may lie, as moves from the usual start in the effect, τ and its own.
    far_peaks: ClassVar[tuple[tuple[float, ...], ...]] = ()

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

    def log_plausibility(self, own: Any, scale: Scale) -> Any:
        """The logarithm of a factor, at most 1, that cuts implausible values out of the prior."""
        return 0.0

    def kept(self, uniform: np.ndarray, effect: Any, tau2: np.ndarray) -> float:
        """The mean of that factor over these draws from the priors: the share that it leaves."""
        return 1.0

    def log_probability(self, own: Any, y: Array, se: Array, mean: Array, tau2: Array) -> Array:
        """log π."""
        return jnp.zeros_like(tau2)

    def miss(self, own: Any, se: Array, mean: Array, tau2: Array) -> Array:
        """1 − q."""
        return jnp.zeros_like(tau2)

    def true_effects(self, normals: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Standardised, from standard normal `noise`. Φ(`normals`) are the uniform variables."""
        return noise


@dataclass(frozen=True)
class Outliers(Mechanism):
    """Every study is published, but some true effects come from a wider, shifted normal.

    Without it, heavy tails and skew would pass for selection. π is here the density over f2, which
    has the same mean and variance.
    """

    name, size = "no selection, with outliers", 3
    shares, parts, skew = (0.02, 0.4), (0.5, 0.95), 0.95

    @property
    def prior(self) -> str:
        return (
            "every study is published; a share from {:g} to {:g} of the true effects have an "
            "added normal term, which brings from {:g} to {:g} of tau^2; its mean brings c^2 of "
            "that, with c from -{skew:g} to {skew:g}; each is uniform"
        ).format(*self.shares, *self.parts, skew=self.skew)

    def parameters(self, uniform: Any, scale: Any) -> Any:
        """The outliers' share, and in units of τ their shift and the two groups' variances."""
        share, added = _between(*self.shares, uniform[0]), _between(*self.parts, uniform[1])
        c = _between(-self.skew, self.skew, uniform[2])
        shift = c * (added / (share * (1 - share))) ** 0.5
        return share, shift, 1 - added, 1 - added + added * (1 - c * c) / share

    def log_probability(self, own: Any, y: Array, se: Array, mean: Array, tau2: Array) -> Array:
        share, shift, narrow, wide = own
        usual = y - mean + share * shift * jnp.sqrt(tau2)
        outlying = usual - shift * jnp.sqrt(tau2)
        scales = [lax.rsqrt(part * tau2 + se * se) for part in (narrow, wide)]
        first, second = -0.5 * (usual * scales[0]) ** 2, -0.5 * (outlying * scales[1]) ** 2
        a, b, fade = (1 - share) * scales[0], share * scales[1], jnp.exp(-jnp.abs(first - second))
        mixed, variance = jnp.where(first > second, a + b * fade, a * fade + b), tau2 + se * se
        exponent = jnp.maximum(first, second) + 0.5 * (y - mean) ** 2 / variance
        return exponent + 0.5 * log(mixed * mixed * variance)

    def true_effects(self, normals: np.ndarray, noise: np.ndarray) -> np.ndarray:
        share, shift, narrow, wide = self.parameters(special.ndtr(normals), None)
        place = special.ndtr(noise)
        is_outlier = place < share
        within = np.where(is_outlier, place / share, (place - share) / (1 - share))
        spread = np.sqrt(np.where(is_outlier, wide, narrow))
        return (is_outlier - share) * shift + spread * special.ndtri(within.clip(1e-12, 1 - 1e-12))


@dataclass(frozen=True)
class _OfModel(Mechanism):
    model: Any
    directed: ClassVar[bool] = True
    selects: ClassVar[bool] = True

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

    Without the floor and the least share, studies that all lie in the tail of a distant
    distribution would fit well. Slopes near 0 are left to "no selection": with a large τ they
    would mimic any shift of θ.
    """

    model: Probit = Probit()
    name, size = "probit", 3
    chances, slopes, highest_floor, least_share = (0.1, 0.45), (0.5, 1.3), 0.1, 0.15
    far_peaks = ((-1.3, 0.7, 0, 0, -1.5),)

    @property
    def prior(self) -> str:
        return (
            "the chance is f + (1 - f) Phi(a + b z), with Phi(a) from {:g} to {:g}, b from {:g} "
            "to {:g} and f from 0 to {:g}, each uniform; values at which Phi(a + b z) would "
            "average under {:g} for a typical study are cut out, with their weight"
        ).format(*self.chances, *self.slopes, self.highest_floor, self.least_share)

    def parameters(self, uniform: Array, scale: Scale) -> Any:
        a, b = ndtri(_between(*self.chances, uniform[0])), _between(*self.slopes, uniform[1])
        return a, b, self.highest_floor * uniform[2]

    def _margin(self, a: Any, b: Any, effect: Any, tau2: Any) -> Any:
        """The plausibility is Φ of this: a sharp edge would mislead Laplace's method."""
        typical = (a + b * effect) / (1 + b * b * (1 + tau2)) ** 0.5
        return (typical - NormalDist().inv_cdf(self.least_share)) / 0.1

    def log_plausibility(self, own: Any, scale: Scale) -> Any:
        a, b, _ = own
        return log_ndtr(self._margin(a, b, scale.effect, scale.tau2))

    def kept(self, uniform: np.ndarray, effect: Any, tau2: np.ndarray) -> float:
        a = special.ndtri(_between(*self.chances, uniform[0]))
        b = _between(*self.slopes, uniform[1])
        return special.ndtr(self._margin(a, b, effect, tau2)).mean()

    def log_probability(self, own: Any, y: Array, se: Array, mean: Array, tau2: Array) -> Array:
        a, b, floor = own
        return log(_between(floor, 1, ndtr(a + b * (y / se))))

    def miss(self, own: Any, se: Array, mean: Array, tau2: Array) -> Array:
        return (1 - own[2]) * super().miss(own[:2], se, mean, tau2)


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
    selects: ClassVar[bool] = True
    name, size = "p-hacking", 4
    overshoots = 0.2, 1.0

    @property
    def prior(self) -> str:
        return (
            "a share U of the results short of significance are pushed past it, by a mean in z "
            "that is uniform from {:g} to {:g}; the rest meet the steps at 0.025, 0.5"
        ).format(*self.overshoots)

    def parameters(self, uniform: Array, scale: Scale) -> Any:
        """The share pushed, its rate, and the chances that weak and contrary results appear."""
        weak = (1 - uniform[0]) * uniform[1]
        return uniform[0], 1 / _between(*self.overshoots, uniform[3]), weak, weak * uniform[2]

    def log_probability(self, own: Any, y: Array, se: Array, mean: Array, tau2: Array) -> Array:
        pushed, rate, weak, contrary = own
        past, scale = y / se - _SIGNIFICANT, lax.rsqrt(tau2 + se * se)
        exponent = 0.5 * ((y - mean) * scale) ** 2 + LOG_SQRT_2PI - past * rate
        landing = jnp.exp(jnp.clip(exponent, -600, 600)) * rate / (se * scale)
        short = ndtr((_SIGNIFICANT * se - mean) * scale)
        kept = jnp.where(y >= 0, weak, contrary)
        return log(jnp.where(past >= 0, 1 + pushed * short * landing, kept))

    def miss(self, own: Any, se: Array, mean: Array, tau2: Array) -> Array:
        pushed, _, weak, contrary = own
        scale = lax.rsqrt(tau2 + se * se)
        short, negative = ndtr((_SIGNIFICANT * se - mean) * scale), ndtr(-mean * scale)
        return short * (1 - pushed - weak) + negative * (weak - contrary)


@dataclass(frozen=True)
class CustomPrior(Mechanism):
    """The user's function sees the studies in their own unit and with their own sign."""

    model: Custom
    selects: ClassVar[bool] = True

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
