"""Weighted least squares for a block of data sets, with τ², Cochran's Q and I²."""

from typing import Generic, NamedTuple

import numpy as np

from jaxcopas.data.arrays import namespace
from jaxcopas.data.batch import Block
from jaxcopas.optimize.problem import Values


class Regression(NamedTuple, Generic[Values]):
    """y = θ + x·β with weights 1/(se² + τ²). Each array has a first axis of data sets.

    With D the design, intercept first, √W·D·`root` = `basis` has orthonormal columns, and the
    model-based covariance of the `coefficients` is root·rootᵀ.
    """

    weight: Values
    coefficients: Values
    residual: Values
    basis: Values
    root: Values

    @property
    def squares(self) -> Values:
        return (self.weight * self.residual**2).sum(axis=1)

    @property
    def leverage(self) -> Values:
        return (self.basis**2).sum(axis=2)


def no_moderators(block: tuple[Values, Values, Values]) -> Values:
    return namespace(block[0]).empty((*block[0].shape, 0))


def regress(block: tuple[Values, Values, Values], x: Values, tau2: Values) -> Regression[Values]:
    """`x` is (data sets, studies, slopes)."""
    y, se, mask = block
    xp, precision = namespace(x), 1 / (se * se + tau2[:, None])
    # The mask comes last, since √ has no derivative at 0.
    weight, scale = mask * precision, mask * xp.sqrt(precision)
    if not x.shape[2]:
        total = weight.sum(axis=1, keepdims=True)
        mean, root = (weight * y).sum(axis=1, keepdims=True) / total, total[..., None] ** -0.5
        return Regression(weight, mean, y - mean, scale[..., None] * root, root)
    design = xp.concatenate([xp.ones_like(y)[..., None], x], axis=2)
    basis, triangle = xp.linalg.qr(scale[..., None] * design)
    root = xp.linalg.inv(triangle)
    coefficients = root @ (basis.mT @ (scale * y)[..., None])
    residual = y - (design @ coefficients)[..., 0]
    return Regression(weight, coefficients[..., 0], residual, basis, root)


def whitened(root: np.ndarray, contrast: np.ndarray) -> np.ndarray:
    """rootᵀ·contrast, whose squared length is the model-based variance of contrast·(θ, β)."""
    return (root * contrast[..., None]).sum(axis=-2)


METHODS = ("common", "DL", "ML", "REML")
_GRID = np.append(0, np.geomspace(1e-6, 1, 25))
_BISECTIONS = 48


class Heterogeneity(NamedTuple):
    tau2: np.ndarray
    Q: np.ndarray
    I2: np.ndarray


def _score(block: Block, x: np.ndarray, tau2: np.ndarray, restricted: bool) -> np.ndarray:
    """Twice the derivative in τ² of the log-likelihood, with θ and β profiled out."""
    fit = regress(block, x, tau2)
    expected = fit.weight * (1 - fit.leverage) if restricted else fit.weight
    return ((fit.weight * fit.residual) ** 2 - expected).sum(axis=1)


def _twice_loglik(block: Block, x: np.ndarray, tau2: np.ndarray, restricted: bool) -> np.ndarray:
    """Twice the log-likelihood, but for a constant."""
    fit = regress(block, x, tau2)
    loglik = np.log(np.where(block[2], fit.weight, 1)).sum(axis=1) - fit.squares
    return loglik + 2 * np.linalg.slogdet(fit.root)[1] if restricted else loglik


def _likelihood_tau2(block: Block, x: np.ndarray, restricted: bool) -> np.ndarray:
    """The likelihood can have two local maxima: bisect the score in every bracket of a grid."""
    y, se, mask = block
    # The score is negative once τ exceeds the range of the effects, widened for the slopes.
    spread = np.where(mask, y, -np.inf).max(axis=1) - np.where(mask, y, np.inf).min(axis=1)
    widening = mask.sum(axis=1) / (mask.sum(axis=1) - x.shape[2])
    grid = 2 * (widening * spread**2)[:, None] * _GRID
    rising = np.stack([_score(block, x, column, restricted) > 0 for column in grid.T], axis=1)
    rows, cells = np.nonzero(rising[:, :-1] & ~rising[:, 1:])
    part = (y[rows], se[rows], mask[rows]), x[rows]
    low, high = grid[rows, cells], grid[rows, cells + 1]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        up = _score(*part, middle, restricted) > 0
        low, high = np.where(up, middle, low), np.where(up, high, middle)
    candidates, logliks = np.zeros(grid.shape), np.full(grid.shape, -np.inf)
    logliks[:, -1] = _twice_loglik(block, x, grid[:, 0], restricted)
    candidates[rows, cells], logliks[rows, cells] = low, _twice_loglik(*part, low, restricted)
    return candidates[np.arange(len(y)), logliks.argmax(axis=1)]


def by_moments(block: tuple[Values, Values, Values], x: Values) -> tuple[Values, Values, Values]:
    """DerSimonian and Laird's τ², Cochran's Q, and a typical variance within studies."""
    xp = namespace(x)
    common = regress(block, x, xp.zeros(len(x)))
    weight, q, degrees = common.weight, common.squares, block[2].sum(axis=1) - 1 - x.shape[2]
    if x.shape[2]:
        information = (weight * (1 - common.leverage)).sum(axis=1)
    else:
        # Without slopes that is Σw − Σw²/Σw, which loses its digits if one weight is huge. The
        # equal form 2·Σ_{i<j} wᵢwⱼ / Σw has no subtraction.
        information = 2 * (weight[:, 1:] * xp.cumsum(weight, axis=1)[:, :-1]).sum(axis=1)
        information /= weight.sum(axis=1)
    return xp.maximum(q - degrees, 0) / information, q, degrees / information


def heterogeneity(block: Block, x: np.ndarray, method: str) -> Heterogeneity:
    """With the method "common" τ² is 0, and I² is DerSimonian and Laird's."""
    tau2, q, within = by_moments(block, x)
    if method in ("ML", "REML"):
        tau2 = _likelihood_tau2(block, x, method == "REML")
    share = tau2 / (tau2 + within)
    return Heterogeneity(np.zeros(len(x)) if method == "common" else tau2, q, share)
