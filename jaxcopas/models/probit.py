"""The probit model of Copas (2013): π = Φ(a + b·y/s)."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcopas.data.checks import one_of
from jaxcopas.likelihood.normal import log_ndtr, ndtr
from jaxcopas.likelihood.parameters import CERTAIN
from jaxcopas.models.base import GeneralModel, share_assumed

_LOWEST_A, _HIGHEST_A = -10.0, 20.0
_SIGNS = {"positive": (1,), "negative": (-1,), "either": (-1, 1)}
# As `starts` describes, for b > 0, but with a as itself.
# A steep curve has a peak wherever its edge can lie just past the most extreme studies.
_STARTS = np.array(
    [(*effects, a, 1) for effects in ((0, 1), (0, 0), (-1, 2)) for a in (-3, 0, 3, 6, 11)]
    + [(0, 1, -1, 0.06), (0, 1, -1, 0.2), (-1, 2, 0.5, 0.06), (-1, 0, -1, 0.2), (0, 0, 1.5, 0.15)]
    + [(0, 1, -7, 1), (0, 0, -7, 1), (0, 1, 19, 1), (-1, 2, 19, 1)]
)


@dataclass(frozen=True)
class Probit(GeneralModel):
    """Publication rises, or falls, smoothly with a study's z = y/s.

    `favours` is "positive" (b ≥ 0), "negative" (b ≤ 0) or "either". In the region, at least
    `min_probability` of all studies were published, |b| ≤ `max_slope`, and −10 ≤ a ≤ 20.
    """

    favours: str = "either"

    def __post_init__(self) -> None:
        one_of(self.favours, "favours", tuple(_SIGNS))

    @property
    def names(self) -> tuple[str, ...]:
        return "a", "b"

    @property
    def region(self) -> dict[str, float]:
        return {"min_probability": 0.05, "max_slope": 5.0}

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
        return [(_LOWEST_A, _HIGHEST_A), self._slopes(region)]

    def without_bias(self) -> dict[str, float]:
        return {"b": 0.0}

    def assumptions(self, region: Any) -> dict[str, str]:
        return {
            "min_probability": share_assumed(region),
            "min_slope": f"selection favours {self.favours} results",
            "max_slope": "the chance of publication does not jump with a study's z (max_slope)",
        }

    def boxes(self, region: Any) -> tuple[Array, Array]:
        lowest, highest = self._slopes(region)
        lower = jnp.stack([_LOWEST_A, lowest])
        return lower[None], jnp.stack([_HIGHEST_A, highest])[None]

    def starts(self) -> np.ndarray:
        signs, tables = _SIGNS[self.favours], []
        for sign in signs:
            theta, tau2, a, b = _STARTS.T
            across = (a - _LOWEST_A) / (_HIGHEST_A - _LOWEST_A)
            slope = (sign * b + signs.count(-1)) / len(signs)
            tables.append(np.column_stack([sign * theta, tau2, across, slope]))
        return np.vstack(tables)

    def edges(self, own: Array, region: Any) -> dict[str, Array]:
        a, b = own
        return {
            "min_slope": (b == 0) & (self.favours != "either"),
            "max_slope": (jnp.abs(b) >= region.max_slope) | (a <= _LOWEST_A) | (a >= _HIGHEST_A),
        }

    def unselected(self) -> np.ndarray:
        return np.array([CERTAIN, 0.0])
