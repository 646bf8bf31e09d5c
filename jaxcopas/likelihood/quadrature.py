"""The mean of a chance of publication over z = y/s, which is normal with an SD of at least 1.

Gauss–Hermite nodes would step over the narrow range of z in which that chance changes, and would
drag across any jump in it as θ moves. Here the nodes in that range stay put, in Gauss–Legendre
panels that end at the jumps, and only their weights move.
"""

from collections.abc import Sequence
from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.legendre import leggauss

# No effect, and one-sided p-values of 0.05 and 0.025 in each direction.
USUAL_BREAKS = (-1.959964, -1.644854, 0.0, 1.644854, 1.959964)
_MIDDLE = 4.5
_TAIL_SDS = 5.0
_TAIL_NODES = 12


def _panel(low: Array | float, high: Array | float, count: int) -> Sequence[Array | np.ndarray]:
    """Nodes and weights, along a new first axis."""
    nodes, weights = (a.reshape(-1, *[1] * np.ndim(low)) for a in leggauss(count))
    return (low + high) / 2 + (high - low) / 2 * nodes, (high - low) / 2 * weights


def normal_nodes(mean: Array, sd: Array, breaks: tuple[float, ...]) -> list[tuple[Array, Array]]:
    """Groups of nodes, with weights in proportion to the density of N(mean, sd²)."""
    edges = sorted({-_MIDDLE, *breaks, _MIDDLE})
    panels = [_panel(a, b, 2 + int(2 * (b - a))) for a, b in pairwise(edges)]
    shape = -1, *[1] * mean.ndim
    middle = [np.hstack(a).reshape(shape) for a in zip(*panels, strict=True)]
    low, high = mean - _TAIL_SDS * sd, mean + _TAIL_SDS * sd
    below = _panel(jnp.minimum(low, edges[0]), jnp.minimum(high, edges[0]), _TAIL_NODES)
    above = _panel(jnp.maximum(low, edges[-1]), jnp.maximum(high, edges[-1]), _TAIL_NODES)
    scale, groups = 1 / sd, (map(jnp.asarray, each) for each in (below, middle, above))
    return [(z, w * jnp.exp(-0.5 * ((z - mean) * scale) ** 2)) for z, w in groups]
