"""The Copas model: π = Φ(v) and q = Φ(u), with u = γ1 + γ2/s.

It is fitted by a search of its own, with the closed forms of `likelihood.effects`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from jaxcopas.likelihood.effects import propensity
from jaxcopas.likelihood.normal import log_ndtr, ndtr
from jaxcopas.models.base import Model


@dataclass(frozen=True)
class Copas(Model):
    """Publication depends on precision, and is correlated by rho with the sampling error."""

    @property
    def names(self) -> tuple[str, ...]:
        return "gamma1", "gamma2", "rho"

    @property
    def region(self) -> dict[str, float]:
        return {"min_probability": 0.1, "max_slope": 10.0, "max_rho": 0.99}

    def log_probability(self, own: Array, y: Array, se: Array, mean: Array, tau2: Array) -> Array:
        gamma1, gamma2, rho = own
        return log_ndtr(propensity(mean, tau2, rho, gamma1 + gamma2 / se, y, se))

    def miss(self, own: Array, se: Array, mean: Array, tau2: Array) -> Array:
        return ndtr(-own[0] - own[1] / se)

    def limits(self, region: Any) -> list[tuple[Any, Any]]:
        return [(-np.inf, np.inf), (0, np.inf), (-region.max_rho, region.max_rho)]

    def without_bias(self) -> dict[str, float]:
        return {"rho": 0.0}

    def assumptions(self, region: Any) -> dict[str, str]:
        return {
            "min_probability": "the least precise study had a chance of publication of at least "
            f"{100 * region.min_probability:g}% (min_probability)",
            "min_slope": "precision never lowers the chance of publication",
            "max_slope": "the chance of publication does not jump with precision (max_slope)",
            "max_rho": "the correlation between a study's chance error and its being published is "
            f"at most {region.max_rho:g} in size (max_rho)",
        }
