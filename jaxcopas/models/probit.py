"""The probit model of Copas (2013): π = Φ(a + b·y/s)."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxcopas.data.checks import one_of
from jaxcopas.likelihood.normal import log_ndtr, ndtr
from jaxcopas.likelihood.parameters import CERTAIN
from jaxcopas.models.base import GeneralModel

_HIGHEST_A = 20.0
_SIGNS = {"positive": (1,), "negative": (-1,), "either": (-1, 1)}
# As `starts` describes, for b > 0.
_STARTS = np.array(
    [
        (0, 1, 0.12, 0.1),
        (-1, 2, 0.02, 0.1),
        (-1, 2, 0.02, 0.5),
        (0, 0, 0.05, 0.2),
        (0, 1, 0.1, 1),
        (0, 1, 0.4, 1),
        (0, 0, 0.25, 1),
        (0, 1, 0.8, 1),
    ]
)


@dataclass(frozen=True)
class Probit(GeneralModel):
    """Publication rises, or falls, smoothly with a study's z = y/s.

    `favours` is "positive" (b ≥ 0), "negative" (b ≤ 0) or "either". In the region, a study with
    y = 0 had at least `min_probability` of being published, |b| ≤ `max_slope`, and a ≤ 20.
    """

    favours: str = "either"

    def __post_init__(self) -> None:
        one_of(self.favours, "favours", tuple(_SIGNS))

    @property
    def names(self) -> tuple[str, ...]:
        return "a", "b"

    @property
    def region(self) -> dict[str, float]:
        return {"min_probability": 0.01, "max_slope": 5.0}

    def log_probability(self, own: Array, y: Array, se: Array, mean: Array, tau2: Array) -> Array:
        a, b = own
        return log_ndtr(a + b * (y / se))

    def miss(self, own: Array, se: Array, mean: Array, tau2: Array) -> Array:
        a, b = own
        precision = 1 / se
        return ndtr(-(a + b * mean * precision) * lax.rsqrt(1 + b * b * (1 + tau2 * precision**2)))

    def _slopes(self, region: Any) -> tuple[Any, Any]:
        signs = _SIGNS[self.favours]
        return min(*signs, 0) * region.max_slope, max(*signs, 0) * region.max_slope

    def limits(self, region: Any) -> list[tuple[Any, Any]]:
        least = np.vectorize(NormalDist().inv_cdf, otypes=[float])(region.min_probability)
        return [(least, _HIGHEST_A), self._slopes(region)]

    def without_bias(self) -> dict[str, float]:
        return {"b": 0.0}

    def assumptions(self, region: Any) -> dict[str, str]:
        return {
            "min_probability": "a study that found no effect had a chance of publication of at "
            f"least {100 * region.min_probability:g}% (min_probability)",
            "min_slope": f"selection favours {self.favours} results",
            "max_slope": "the chance of publication does not jump with a study's z (max_slope)",
        }

    def boxes(self, region: Any) -> tuple[Array, Array]:
        lowest, highest = self._slopes(region)
        lower = jnp.stack([ndtri(region.min_probability), lowest])
        return lower[None], jnp.stack([_HIGHEST_A, highest])[None]

    def starts(self) -> np.ndarray:
        signs, tables = _SIGNS[self.favours], []
        for sign in signs:
            table = _STARTS * (sign, 1, 1, sign / len(signs))
            tables.append(table + (0, 0, 0, signs.count(-1) / len(signs)))
        return np.vstack(tables)

    def edges(self, own: Array, region: Any) -> dict[str, Array]:
        a, b = own
        return {
            "min_probability": a <= ndtri(region.min_probability) + 1e-12,
            "min_slope": (b == 0) & (self.favours != "either"),
            "max_slope": (jnp.abs(b) >= region.max_slope) | (a >= _HIGHEST_A),
        }

    def unselected(self) -> np.ndarray:
        return np.array([CERTAIN, 0.0])
