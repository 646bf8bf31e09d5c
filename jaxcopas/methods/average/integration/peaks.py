"""Laplace's method for many posteriors at once, by Newton steps on finite differences.

Its normal approximation is only where importance sampling begins, so it need not be exact, and the
density need not have derivatives.
"""

from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcopas.methods.average.density.patterns import STEP
from jaxcopas.methods.average.density.records import as_fields, as_matrix, first_rows
from jaxcopas.methods.average.density.table import Column
from jaxcopas.runtime.blocks import run_blocks
from jaxcopas.runtime.programs import Traced
from jaxcopas.solve.barriers import stored
from jaxcopas.solve.device import on_accelerator
from jaxcopas.solve.tiles import by_tiles

# The least curvature, in SDs of the latest approximation, which can so widen threefold at a step.
_FLATTEST = 1 / 9
_CLOSE, _SETTLED = 0.5, 2.5
_MOST_STEPS = 40


class Climbs(NamedTuple, Generic[Column]):
    """The best `peak` so far with its `height`, a `root` of its covariance and its Newton `step`.

    The next point to try is `trial`, which is `taken` along the step and within `radius`. Only the
    coordinates that are `used` move.
    """

    peak: Column
    height: Column
    root: Column
    step: Column
    trial: Column
    taken: Column
    radius: Column
    reached: Column
    used: Column


def _derivatives(values: Array, used: Array) -> tuple[Array, Array]:
    """The gradient and minus the Hessian, from the values at `stencil`, with climbs last."""
    width, rises = len(used), values[1:] - values[0]
    up, down, (i, j) = rises[:width], rises[width : 2 * width], np.tril_indices(width, -1)
    pairs, diagonal = np.zeros((width, width), int), np.eye(width, dtype=bool)[..., None]
    pairs[i, j] = pairs[j, i] = 2 * width + np.arange(len(i))
    curvature = jnp.where(diagonal, -(up + down), up + up[:, None] - rises[pairs]) / STEP**2
    gradient = jnp.where(used, (up - down) / (2 * STEP), 0)
    return gradient, jnp.where(used & used[:, None], curvature, diagonal)


def _rescaled(curvature: Array, rows: Array) -> tuple[Array, Array]:
    """`rows` times R, where RRᵀ is the inverse of the curvature, and whether R is near 1 in size.

    The curvature's pivots are raised where it is not positive.
    """
    later = np.arange(len(curvature))[:, None]

    def eliminate(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, rows, settled = carry
        pivot = jnp.sqrt(jnp.maximum(jnp.abs(rest[k, k]), _FLATTEST))
        column, scaled = jnp.where(later > k, rest[k] / pivot, 0), rows[:, k, None] / pivot
        rows = jnp.where(later == k, scaled, rows - scaled * column)
        settled &= (pivot < _SETTLED) & (pivot > 1 / _SETTLED)
        return rest - column * column[:, None], rows, settled

    start = curvature, rows, jnp.ones(rows.shape[-1], bool)
    return lax.fori_loop(0, len(curvature), eliminate, start)[1:]


def _climbs(matrix: Column, width: int) -> Climbs[Column]:
    point = (width,)
    return Climbs(*as_fields(matrix, [point, (), (width, width), point, point, (), (), (), point]))


def _advanced(width: int, matrix: Array, values: Array) -> Array:
    """One step of each climb, given the log density about its `trial`."""
    climbs: Climbs[Array]
    climbs, values = stored(
        jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), (_climbs(matrix, width), values))
    )
    better = jnp.isfinite(values).all(axis=0) & (values[0] > climbs.height)
    radius = jnp.where(better, jnp.maximum(climbs.radius, 1.5 * climbs.taken), climbs.taken / 3)
    gradient, curvature = _derivatives(values, climbs.used > 0)
    # In an approximation that is far too narrow, every pull is slight, so it must also be settled.
    rows, settled = _rescaled(curvature, jnp.vstack([gradient[None], climbs.root]))
    pull, root = rows[0], jnp.where(better, rows[1:], climbs.root)
    peak = jnp.where(better, climbs.trial, climbs.peak)
    step = jnp.where(better, (root * pull).sum(axis=1), climbs.step)
    length = jnp.abs(step).max(axis=0)
    taken = jnp.minimum(length, radius)
    found = Climbs(
        peak=peak,
        height=jnp.where(better, values[0], climbs.height),
        root=root,
        step=step,
        trial=peak + step * (taken / jnp.maximum(length, 1e-300)),
        taken=taken,
        radius=radius,
        reached=better & settled & ((pull**2).sum(axis=0) < _CLOSE),
        used=climbs.used,
    )
    return stored(jnp.vstack([field.reshape(-1, len(matrix)) for field in stored(found)])).T


def advance(settings: tuple[int, int], block: tuple[Array, Array, Array], _: None) -> Array:
    (width, tile), (real, *climbs) = settings, block
    return by_tiles(partial(_advanced, width), real.sum(), tile, *climbs)


def laplace(
    log_density: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray],
    start: np.ndarray,
    sd: np.ndarray,
    used: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each peak, a square root of its covariance, and its log mass up to a constant.

    ``log_density(climbs, centres, roots)`` gives each one's values at `stencil`.
    """
    count, width = start.shape
    first = Climbs(
        peak=start,
        height=np.full(count, -np.inf),
        root=sd[:, None] * np.eye(width),
        step=np.zeros_like(start),
        trial=start,
        taken=np.zeros(count),
        radius=np.ones(count),
        reached=np.zeros(count, bool),
        used=used,
    )
    matrix, active = as_matrix(first), np.arange(count)
    climbs = _climbs(matrix, width)
    for _ in range(_MOST_STEPS):
        values = log_density(active, climbs.trial[active], climbs.root[active])
        _step(matrix, width, active, values)
        active = active[(climbs.reached[active] == 0) & (climbs.radius[active] > 1e-4)]
        if not len(active):
            break
    # A climb that stalls, as on a kink, leaves too narrow an approximation.
    root, reached = climbs.root, climbs.reached > 0
    root[~reached] = sd[~reached, None] * np.eye(width)
    return climbs.peak + climbs.step * reached[:, None], root, climbs.height + log_volume(root)


def _step(matrix: np.ndarray, width: int, active: np.ndarray, values: np.ndarray) -> None:
    block, tile = (1 << 13, 1 << 13) if on_accelerator() else (1024, 32)

    def some(piece: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        real = np.arange(size) < len(piece)
        return real, first_rows(matrix, active[piece], size), first_rows(values, piece, size)

    for piece, found in run_blocks(
        Traced(advance, (width, tile)), np.arange(len(active)), block, some
    ):
        matrix[active[piece]] = found


def log_volume(roots: np.ndarray) -> np.ndarray:
    """The log determinant of each triangular matrix."""
    return np.log(roots.diagonal(0, -2, -1)).sum(axis=-1)


def spanning(
    peaks: np.ndarray, roots: np.ndarray, log_masses: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One normal distribution over each run of `lengths` peaks. Light ones get extra weight."""
    starts, halves = lengths.cumsum() - lengths, np.nan_to_num(log_masses) / 2
    weights = np.exp(halves - np.maximum.reduceat(halves, starts).repeat(lengths))[:, None]
    weights /= np.add.reduceat(weights, starts).repeat(lengths, axis=0)
    centre = np.add.reduceat(weights * peaks, starts)
    spreads = np.dstack([roots, peaks - centre.repeat(lengths, axis=0)])
    covariances = (weights[..., None] * spreads) @ spreads.swapaxes(1, 2).copy()
    return centre, np.linalg.cholesky(np.add.reduceat(covariances, starts))
