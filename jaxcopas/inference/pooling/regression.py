"""Weighted least squares for a block of data sets."""

from typing import NamedTuple

import numpy as np

from jaxcopas.data.batch import Block


class Regression(NamedTuple):
    """y = θ + x·β with weights 1/(se² + τ²). Each array has a first axis of data sets.

    With D the design, intercept first, √W·D·`root` = `basis` has orthonormal columns, and the
    model-based covariance of the `coefficients` is root·rootᵀ.
    """

    weight: np.ndarray
    coefficients: np.ndarray
    residual: np.ndarray
    basis: np.ndarray
    root: np.ndarray

    @property
    def squares(self) -> np.ndarray:
        return (self.weight * self.residual**2).sum(axis=1)

    @property
    def leverage(self) -> np.ndarray:
        return (self.basis**2).sum(axis=2)


def no_moderators(block: Block) -> np.ndarray:
    return np.empty((*block[0].shape, 0))


def regress(block: Block, x: np.ndarray, tau2: np.ndarray) -> Regression:
    """`x` is (data sets, studies, slopes)."""
    y, se, mask = block
    weight = mask / (se * se + tau2[:, None])
    scale = np.sqrt(weight)
    if not x.shape[2]:
        total = weight.sum(axis=1, keepdims=True)
        mean, root = (weight * y).sum(axis=1, keepdims=True) / total, total[..., None] ** -0.5
        return Regression(weight, mean, y - mean, scale[..., None] * root, root)
    design = np.concatenate([np.ones((*y.shape, 1)), x], axis=2)
    basis, triangle = np.linalg.qr(scale[..., None] * design)
    root = np.linalg.inv(triangle)
    coefficients = root @ (basis.mT @ (scale * y)[..., None])
    residual = y - (design @ coefficients)[..., 0]
    return Regression(weight, coefficients[..., 0], residual, basis, root)


def whitened(root: np.ndarray, contrast: np.ndarray) -> np.ndarray:
    """rootᵀ·contrast, whose squared length is the model-based variance of contrast·(θ, β)."""
    return (root * contrast[..., None]).sum(axis=-2)
