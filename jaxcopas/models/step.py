"""The step model of Hedges, and of Vevea and Hedges: a weight for each band of the p-value."""

from dataclasses import dataclass
from itertools import pairwise
from statistics import NormalDist
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcopas.data.checks import one_of, require
from jaxcopas.data.errors import InputError
from jaxcopas.data.studies import numbers
from jaxcopas.likelihood.normal import ndtr
from jaxcopas.models.base import GeneralModel

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Step(GeneralModel):
    """A study's chance of publication is the weight of the band that its p-value falls in.

    `cuts` are one-sided p-values in the direction that `favours` names: "positive", "negative",
    or "both", which is that of the study's own effect. So 0.025 is always the usual two-sided 5%.
    `weight1` belongs to the smallest p-values. The largest weight is 1, none is below
    `min_probability`, and with `monotone` they never rise with the p-value.
    """

    cuts: tuple[float, ...] = (0.025,)
    favours: str = "positive"
    monotone: bool = True

    def __post_init__(self) -> None:
        one_of(self.favours, "favours", ("positive", "negative", "both"))
        cuts, top = numbers(self.cuts, "cuts").ravel(), 0.5 if self.favours == "both" else 1
        require((cuts > 0) & (cuts < top), cuts, "cuts", f"one-sided p-values between 0 and {top}")
        if not len(cuts) or (np.diff(cuts) <= 0).any():
            raise InputError(f"cuts must be one or more rising p-values, not {self.cuts!r}")
        if not isinstance(self.monotone, bool):
            raise InputError(f"monotone must be True or False, not {self.monotone!r}")
        object.__setattr__(self, "cuts", tuple(cuts.tolist()))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"weight{band + 1}" for band in range(len(self.cuts) + 1))

    @property
    def region(self) -> dict[str, float]:
        return {"min_probability": 0.001}

    @property
    def _thresholds(self) -> list[float]:
        return [-NormalDist().inv_cdf(cut) for cut in self.cuts]

    def _band(self, y: Any, se: Any) -> Any:
        z = {"positive": y, "negative": -y, "both": abs(y)}[self.favours] / se
        return sum(z < threshold for threshold in self._thresholds)

    def log_probability(self, own: Array, y: Array, se: Array, mean: Array, tau2: Array) -> Array:
        band = self._band(y, se)
        return sum(jnp.where(band == index, w, 0) for index, w in enumerate(jnp.log(own)))  # type: ignore[return-value]

    def miss(self, own: Array, se: Array, mean: Array, tau2: Array) -> Array:
        scale, miss = lax.rsqrt(tau2 + se * se), 1 - own[0]
        centre = -mean if self.favours == "negative" else mean
        for band, threshold in enumerate(self._thresholds):
            beyond_cut = ndtr((threshold * se - centre) * scale)
            if self.favours == "both":
                beyond_cut -= ndtr((-threshold * se - centre) * scale)
            miss += (own[band] - own[band + 1]) * beyond_cut
        return miss

    def limits(self, region: Any) -> list[tuple[Any, Any]]:
        rest = [(region.min_probability, 1)] * len(self.cuts)
        return [(1, 1) if self.monotone else rest[0], *rest]

    def without_bias(self) -> dict[str, float]:
        return dict.fromkeys(self.names, 1.0)

    def assumptions(self, region: Any) -> dict[str, str]:
        return {
            "min_probability": "every study had a chance of publication of at least "
            f"{100 * region.min_probability:g}% (min_probability)",
            "monotone": "a larger p-value never raises the chance of publication (monotone)",
        }

    def bands(self) -> dict[str, str]:
        """The one-sided p-values that each weight belongs to."""
        middle = [f"{low:g} < p ≤ {high:g}" for low, high in pairwise(self.cuts)]
        bands = f"p ≤ {self.cuts[0]:g}", *middle, f"p > {self.cuts[-1]:g}"
        return dict(zip(self.names, bands, strict=True))

    def caveats(self, y: np.ndarray, se: np.ndarray) -> list[str]:
        counts = np.bincount(self._band(y, se), minlength=len(self.names))
        empty = {
            name: band
            for (name, band), n in zip(self.bands().items(), counts, strict=True)
            if not n
        }
        if not empty:
            return []
        wrong_way = not counts[0] and self.favours != "both"
        return [
            f"No study falls in the band {' or '.join(empty.values())} of one-sided p-values, so "
            f"the data cannot estimate {' or '.join(empty)}, and the correction rests on the "
            "limits assumed. "
            + (f"Does selection favour {self.favours} results?" if wrong_way else "Try other cuts.")
        ]

    def boxes(self, region: Any) -> tuple[Array, Array]:
        """The variables are logarithms. There is a box for each band that may have weight 1."""
        is_largest = np.eye(len(self.names), dtype=bool)[: 1 if self.monotone else None]
        return jnp.where(is_largest, 0, jnp.log(region.min_probability)), jnp.zeros(
            is_largest.shape
        )

    def starts(self) -> np.ndarray:
        sign = {"positive": 1, "negative": -1, "both": 0}[self.favours]
        rows: list[Any] = [(0, 1, 0.8), (0, 0, 0.7), (-sign, 1, 0.3)]
        rows += [(0, 1, 0.9), (-1.5 * sign, 0, 0.9)] * (len(self.cuts) > 1)
        rows += [(1.5, 1, 0.4), (-1.5, 1, 0.4)] * (self.favours == "both")
        table = [(theta, tau2, *[share] * len(self.names)) for theta, tau2, share in rows]
        if len(self.cuts) > 1:
            # Selection that acts at one cut alone.
            table += [(0, 1, *(1 - 0.1 * lowered)) for lowered in np.eye(len(self.names))[1:]]
        return np.array(table)

    def edges(self, own: Array, region: Any) -> dict[str, Array]:
        return {
            "min_probability": own.min() <= region.min_probability * (1 + _ROUNDING),
            "monotone": (own[1:] >= own[:-1] * (1 - _ROUNDING)).any() & self.monotone,
        }

    def unselected(self) -> np.ndarray:
        return np.zeros(len(self.names))

    def _floors(self, held: Array, region: Any) -> Array:
        """The least log weight of each band: a later band that is held raises it."""
        return jnp.log(lax.cummax(jnp.fmax(held, region.min_probability), reverse=True))

    def parameters(self, x: Array, held: Array, region: Any) -> Array:
        """Monotone weights each lie some way from the one before to their floor."""
        if not self.monotone:
            return jnp.exp(x)
        floors, shares = self._floors(held, region), x / jnp.log(region.min_probability)
        logs = [x[0]]
        for band in range(1, len(x)):
            free = logs[-1] + shares[band] * (floors[band] - logs[-1])
            logs.append(jnp.where(jnp.isnan(held[band]), free, x[band]))
        out_of_order = (held < jnp.exp(floors) * (1 - _ROUNDING)).any()
        return jnp.where(out_of_order, jnp.nan, jnp.exp(jnp.stack(logs)))

    def variables(self, own: Array, held: Array, region: Any) -> Array:
        logs = jnp.log(own)
        if not self.monotone:
            return logs
        before = jnp.append(0, logs[:-1])
        room = jnp.minimum(self._floors(held, region) - before, -_ROUNDING)
        free = (logs - before) / room * jnp.log(region.min_probability)
        return jnp.where(jnp.isnan(held), free, logs)
