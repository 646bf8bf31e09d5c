"""The fixed points that a proposal moves into place, cut into jobs and pages."""

from collections.abc import Callable
from functools import lru_cache
from typing import TypeAlias

import jax
import numpy as np
from jax import Array
from scipy.special import chdtri, gammaln, ndtri

from jaxcopas.runtime.guards import own_settings

BITS = 30
# Joe and Kuo's (2008) primitive polynomial and first direction numbers, from the second dimension.
_TABLE = (
    (0b11, (1,)),
    (0b111, (1, 3)),
    (0b1011, (1, 3, 1)),
    (0b1101, (1, 1, 1)),
    (0b10011, (1, 1, 3, 3)),
    (0b11001, (1, 3, 5, 13)),
    (0b100101, (1, 1, 5, 5, 17)),
    (0b101001, (1, 1, 5, 5, 5)),
    (0b101111, (1, 1, 7, 11, 19)),
    (0b110111, (1, 1, 5, 1, 1)),
    (0b111011, (1, 1, 1, 3, 11)),
    (0b111101, (1, 3, 5, 5, 31)),
)


def _direction_numbers(polynomial: int, first: tuple[int, ...]) -> list[int]:
    numbers, degree = list(first), len(first)
    while len(numbers) < BITS:
        new = numbers[-degree]
        for lag in range(1, degree + 1):
            if polynomial >> (degree - lag) & 1:
                new ^= numbers[-lag] << lag
        numbers.append(new)
    return numbers


def digits(size: int, count: int) -> np.ndarray:
    """The first `count` points in `size` dimensions, times 2**BITS. `count` is a power of 2."""
    if size > 1 + len(_TABLE):
        from scipy.stats import qmc

        return (qmc.Sobol(size, scramble=False, bits=BITS).random(count) * 2**BITS).astype(int)
    numbers = np.array([[1] * BITS, *(_direction_numbers(*row) for row in _TABLE[: size - 1])])
    points = np.zeros((1, size), int)
    for bit in range(count.bit_length() - 1):
        points = np.vstack([points, points[::-1] ^ (numbers[:, bit] << (BITS - 1 - bit))])
    return points


def uniform_points(size: int, count: int) -> np.ndarray:
    """Of shape (size, count). A fixed shift of their digits moves them off 0 and 1/2."""
    shift = (np.sqrt(np.arange(size) + np.pi) % 1 * 2**BITS).astype(int)
    return ((digits(size, count) ^ shift).T + 0.5) / 2**BITS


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
