"""The estimated distributions of s and of the effects among all studies, published or not."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from jaxcopas.data.checks import one_of
from jaxcopas.data.inputs import numbers
from jaxcopas.inference import kernels
from jaxcopas.inference.engine import Fitted
from jaxcopas.likelihood.parameters import split

_KINDS = ("empirical", "ipw")


def _index(fitted: Fitted, kind: str | None) -> int:
    if kind is None:
        return int(fitted.options.method != "full")
    one_of(kind, "kind", _KINDS)
    return _KINDS.index(kind)


def weights(fitted: Fitted, kind: str | None) -> np.ndarray:
    """The p_i, each in its study's own slot."""
    index = _index(fitted, kind)
    return fitted.by_study((at, both[index]) for at, both in fitted.each(kernels.weights))


def cdf(fitted: Fitted, points: ArrayLike, kind: str | None, of_effects: bool) -> np.ndarray:
    """F̂(s) = Σ p_i 1(s_i ≤ s), or Ĝ(t) = Σ p_i Φ((t − θ)/√(τ² + s_i²))."""
    model = fitted.options.model
    points, index = numbers(points, "the points"), _index(fitted, kind)
    values = np.full((len(fitted.rows), points.size), np.nan)
    for at, both in fitted.each(kernels.weights):
        mass = both[index]
        se = fitted.data.block(fitted.rows[at], mass.shape[1])[1]
        fit = split(model.names, fitted.peak.parameters[at].T[:, :, None])
        moderators = fitted.data.moderator_block(fitted.rows[at], mass.shape[1])
        mean = fit.theta + np.einsum("ijk,ki->ij", moderators, fit.slopes[:, :, 0])
        for column, point in enumerate(points.flat):
            below = np.heaviside(point - se, 1)
            if of_effects:
                below = sum(
                    share
                    * ndtr((point - mean - shift * fit.tau) / np.hypot(part**0.5 * fit.tau, se))
                    for share, shift, part in model.components(fit.own)
                )
            values[at, column] = np.minimum((mass * below).sum(axis=1), 1)
    return values.reshape(len(values), *points.shape)
