"""The prior mass that is left when a mechanism's implausible values are cut out.

The cut takes their weight with them. The posterior needs no more than that, but prior
probabilities, and so Bayes factors, must be scaled by what is left.
"""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from jaxcopas.methods.average.density.coordinates import CAUCHY_SHARE
from jaxcopas.methods.average.density.sobol import uniform_points
from jaxcopas.methods.average.mechanisms import Mechanism
from jaxcopas.methods.average.priors import Priors

_POINTS = 4096


@lru_cache(maxsize=64)
def _draws(size: int) -> tuple[np.ndarray, ...]:
    """A standard normal, Cauchy and half-Cauchy, and a mechanism's uniform variables."""
    points = uniform_points(2 + size, _POINTS)
    cauchy, half_cauchy = np.tan(np.pi * (points[0] - 0.5)), np.tan(np.pi / 2 * points[1])
    return ndtri(points[0]), cauchy, half_cauchy, points[2:]


def _kept(mechanism: Mechanism, theta_scale: float, tau_scale: float) -> tuple[float, float]:
    normal, cauchy, half_cauchy, uniform = _draws(mechanism.prior.size)
    tau2 = (tau_scale * half_cauchy) ** 2
    usual, wide, null = (
        mechanism.prior.kept(uniform, theta_scale * x, tau2) for x in (normal, cauchy, 0)
    )
    return usual + CAUCHY_SHARE * (wide - usual), null


def kept_mass(priors: Priors, unit: np.ndarray) -> np.ndarray:
    """By data set and component, without and with θ = 0. Default scales need only one row."""
    theta_scale, tau_scale, _ = priors.scales(unit)
    pairs = np.broadcast(theta_scale, tau_scale)
    return np.array(
        [[_kept(part.mechanism, *pair) for part in priors.components] for pair in pairs]
    )
