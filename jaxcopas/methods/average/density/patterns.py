"""The fixed points that a proposal moves into place, cut into jobs and pages."""

from collections.abc import Callable
from functools import lru_cache
from typing import TypeAlias

import jax
import numpy as np
from jax import Array
from scipy.special import chdtri, gammaln, ndtri

from jaxcopas.methods.average.density.sobol import uniform_points
from jaxcopas.runtime.guards import own_settings

JOB_POINTS, PAGE_JOBS = 32, 512
_FEW_JOBS = 128
_PAGE_POINTS = JOB_POINTS * PAGE_JOBS
# A pattern's rows are the coordinates, and then these: the log density that its points are drawn
# from, and a normal deviate for N and for a new study.
LOG_PROPOSAL, NOISE = -2, -1
_DEGREES = 4
# Proposals are this much wider than the posterior, since an interval's ends lie in its tails.
WIDER = 1.15
# Differences are taken over this many standard deviations of the latest approximation.
STEP = 0.1

# The first so many points, for a number of coordinates that is padded to a width.
Pattern: TypeAlias = Callable[[int, int, int], np.ndarray]


def log_proposal(points: np.ndarray) -> np.ndarray:
    """The density of the multivariate t at `WIDER` times these points."""
    size = len(points)
    power = (_DEGREES + size) / 2
    constant = gammaln(power) - gammaln(_DEGREES / 2) - size / 2 * np.log(_DEGREES * np.pi)
    return constant - power * np.log1p((points**2).sum(axis=0) / _DEGREES) - size * np.log(WIDER)


@lru_cache(maxsize=64)
def student(size: int, width: int, count: int) -> np.ndarray:
    """Sobol's points as a multivariate t. `count` is a power of 2."""
    uniform = uniform_points(size + 2, count)
    points = ndtri(uniform[1:-1]) * np.sqrt(_DEGREES / chdtri(_DEGREES, uniform[0]))
    padding = np.zeros((width - size, count))
    return np.vstack([WIDER * points, padding, log_proposal(points), ndtri(uniform[-1])])


def stencil_jobs(width: int) -> int:
    return -(-(width + 1) * (width + 2) // (2 * JOB_POINTS))


def stencil(size: int, width: int, count: int) -> np.ndarray:
    """The centre, a step each way along each axis, and one along each pair of axes."""
    axes, (i, j) = np.eye(width), np.tril_indices(width, -1)
    points = STEP * np.vstack([np.zeros(width), axes, -axes, axes[i] + axes[j]]).T[:size, :count]
    return np.pad(points, ((0, width + 2 - size), (0, count - points.shape[1])))


def page(pattern: Pattern, sizes: tuple[int, ...], width: int, number: int, jobs: int) -> Array:
    """On the device, by mechanism and job, with rows end to end. `sizes` are the mechanisms'.

    Only the pattern's first `jobs` are sure to be there, so a small average waits for no more.
    """
    count = _PAGE_POINTS << number.bit_length() if jobs > _FEW_JOBS else _FEW_JOBS * JOB_POINTS
    return _page(pattern, sizes, width, number, count)


@lru_cache(maxsize=12)
def _page(pattern: Pattern, sizes: tuple[int, ...], width: int, number: int, count: int) -> Array:
    found = np.zeros((len(sizes), PAGE_JOBS, width + 2, JOB_POINTS))
    for of_mechanism, size in zip(found, sizes, strict=True):
        points = pattern(size, width, count)[:, number * _PAGE_POINTS :][:, :_PAGE_POINTS]
        by_job = points.reshape(width + 2, -1, JOB_POINTS).swapaxes(0, 1)
        of_mechanism[: len(by_job)] = by_job
    with own_settings():
        return jax.device_put(found.reshape(len(sizes), PAGE_JOBS, -1))
