"""Weighted least squares for a block of data sets, in NumPy or JAX."""

from typing import Generic, NamedTuple

import numpy as np

from jaxcopas.data.arrays import namespace
from jaxcopas.search.problem import Values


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
