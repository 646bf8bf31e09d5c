"""The estimated distributions of s and of the effects among all studies, published or not."""

from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from jaxcopas.data.checks import one_of
from jaxcopas.data.studies import numbers
from jaxcopas.inference import kernels
from jaxcopas.inference.engine import Fitted
from jaxcopas.likelihood.parameters import Parameters
from jaxcopas.search.problem import CERTAIN

_KINDS = ("empirical", "ipw")


def _index(fitted: Fitted, kind: str | None) -> int:
    if kind is None:
        return int(fitted.engine.options.method != "full")
    one_of(kind, "kind", _KINDS)
    return _KINDS.index(kind)


def weights(fitted: Fitted, kind: str | None) -> np.ndarray:
    """The p_i, each in its study's own slot."""
    index = _index(fitted, kind)
    return fitted.by_study((at, both[index]) for at, both in fitted.each(kernels.weights))


def cdf(fitted: Fitted, points: Any, kind: str | None, of_effects: bool) -> np.ndarray:
    """F̂(s) = Σ p_i 1(s_i ≤ s), or Ĝ(t) = Σ p_i Φ((t − θ)/√(τ² + s_i²))."""
    points, index = numbers(points, "the points"), _index(fitted, kind)
    values = np.full((len(fitted.rows), points.size), np.nan)
    for at, both in fitted.each(kernels.weights):
        mass = both[index]
        se = fitted.engine.data.block(fitted.rows[at], mass.shape[1])[1]
        fit = Parameters(*fitted.peak.parameters[at].T[:, :, None])
        for column, point in enumerate(points.flat):
            z = (point - fit.theta) / np.hypot(fit.tau, se)
            below = ndtr(z) if of_effects else np.heaviside(point - se, 1)
            values[at, column] = np.minimum((mass * below).sum(axis=1), 1)
    return values.reshape(len(values), *points.shape)


def _u(fit: Any, se: np.ndarray) -> np.ndarray:
    return np.nan_to_num(fit.gamma1 + fit.gamma2 / se, nan=CERTAIN)


def chances(fit: Any, se: np.ndarray) -> np.ndarray:
    """The chance of publication at each standard error."""
    return ndtr(_u(fit, se))


def effects_given(
    rng: np.random.Generator, fit: Any, se: np.ndarray, published: bool
) -> np.ndarray:
    """Draw an effect for each standard error, given that its study was or was not published."""
    sign = 1 if published else -1
    delta = -sign * ndtri_exp(log_ndtr(sign * _u(fit, se)) - rng.exponential(size=len(se)))
    between, independent = rng.standard_normal((2, len(se)))
    rho = np.nan_to_num(fit.rho)
    within = rho * delta + np.sqrt(1 - rho**2) * independent
    return fit.theta + fit.tau * between + se * within


def missing_studies(fit: Any, most: int = 2000) -> tuple[np.ndarray, np.ndarray]:
    """One seeded draw of the (y, se) of the N − n unpublished studies, or of `most` of them."""
    count, se = min(round(fit.N - fit.n), most), fit.studies.se
    if not count:
        return np.empty(0), np.empty(0)
    share = np.cumsum(fit.weights() * (1 - chances(fit, se)))
    se = se[np.searchsorted(share, share[-1] * (np.arange(count) + 0.5) / count)]
    return effects_given(np.random.default_rng(0), fit, se, published=False), se
