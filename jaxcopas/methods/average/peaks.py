"""Laplace's method for many posteriors at once, by Newton steps on finite differences.

Its normal approximation is only where importance sampling begins, so it need not be exact, and the
density need not have derivatives.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import softmax

# Differences are taken over this many standard deviations of the latest approximation.
_STEP = 0.1
# The least curvature on that scale: the approximation can widen threefold at a step.
_FLATTEST = 1 / 9
_CLOSE, _SETTLED = 0.5, 2.5
_MOST_STEPS = 40


def _stencil(size: int) -> np.ndarray:
    """The centre, a step each way along each axis, and one along each pair of axes."""
    axes, (i, j) = np.eye(size), np.tril_indices(size, -1)
    return _STEP * np.vstack([np.zeros(size), axes, -axes, axes[i] + axes[j]]).T


def _derivatives(values: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The gradient, and the lower triangle of minus the Hessian."""
    rises = values[:, 1:] - values[:, :1]
    up, down, both = np.split(rises, [size, 2 * size], axis=1)
    curvature, (i, j) = -(up + down)[:, None] * np.eye(size), np.tril_indices(size, -1)
    curvature[:, i, j] = up[:, i] + up[:, j] - both
    return (up - down) / (2 * _STEP), curvature / _STEP**2


def _inverse_root(curvature: np.ndarray) -> np.ndarray:
    """R with RRᵀ the inverse of the curvature, whose pivots are raised where it is not positive."""
    size = curvature.shape[1]
    rest, root = curvature.copy(), np.tile(np.eye(size), (len(curvature), 1, 1))
    for k in range(size):
        pivot = np.sqrt(np.maximum(np.abs(rest[:, k, k]), _FLATTEST))[:, None]
        column = rest[:, k + 1 :, k] / pivot
        rest[:, k + 1 :, k + 1 :] -= column[:, :, None] * column[:, None]
        root[:, :, k] /= pivot
        root[:, :, k + 1 :] -= root[:, :, k, None] * column[:, None]
    return root


def laplace(
    log_density: Callable[[np.ndarray, np.ndarray], np.ndarray], start: np.ndarray, sd: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each peak, a square root of its covariance, and its log mass up to a constant.

    ``log_density(tasks, points)`` takes points of shape (tasks, coordinates, any number).
    """
    count, size = start.shape
    peak, root, stencil = start.copy(), sd[:, None] * np.eye(size), _stencil(size)
    height, step, radius = np.full(count, -np.inf), np.zeros_like(start), np.ones(count)
    reached, active = np.zeros(count, bool), np.arange(count)
    for _ in range(_MOST_STEPS):
        length = np.abs(step[active]).max(axis=1)
        taken = np.minimum(length, radius[active])
        trial = peak[active] + step[active] * (taken / np.maximum(length, 1e-300))[:, None]
        values = log_density(active, trial[..., None] + root[active] @ stencil)
        better = np.isfinite(values).all(axis=1) & (values[:, 0] > height[active])
        radius[active] = np.where(better, np.maximum(radius[active], 1.5 * taken), taken / 3)

        moved = active[better]
        gradient, curvature = _derivatives(values[better], size)
        change = _inverse_root(curvature)
        pull = gradient[:, None] @ change
        peak[moved], height[moved] = trial[better], values[better, 0]
        root[moved] = root[moved] @ change
        step[moved] = (root[moved] * pull).sum(axis=2)
        # In an approximation that is far too narrow, every pull is slight.
        settled = (np.abs(np.log(change.diagonal(0, 1, 2))) < np.log(_SETTLED)).all(axis=1)
        reached[moved] = settled & ((pull**2).sum(axis=(1, 2)) < _CLOSE)
        active = active[~reached[active] & (radius[active] > 1e-4)]
        if not len(active):
            break
    # A climb that stalls, as on a kink, leaves too narrow an approximation.
    root[~reached] = sd[~reached, None] * np.eye(size)
    return peak + step * reached[:, None], root, height + np.linalg.slogdet(root)[1]


def spanning(
    peaks: np.ndarray, roots: np.ndarray, log_masses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One normal distribution over the peaks along the first axis. Light ones get extra weight."""
    weights = softmax(np.nan_to_num(log_masses) / 2, axis=0)[..., None]
    centre = (weights * peaks).sum(axis=0)
    gaps = (peaks - centre)[..., None]
    covariances = roots @ roots.swapaxes(2, 3) + gaps @ gaps.swapaxes(2, 3)
    return centre, np.linalg.cholesky((weights[..., None] * covariances).sum(axis=0))
