"""The region of parameters that is searched, and the names of its edges."""

from enum import IntFlag
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from jax import Array

# One number, or one for each data set.
Numbers: TypeAlias = "float | np.ndarray | Array"


class Region(NamedTuple):
    """The part of the parameter space that is searched. Each model says what it means for it.

    Attributes
    ----------
    min_probability
        The least chance of publication: for the Copas model, that of the least precise study.
    max_slope
        The steepest selection: for the Copas model, the most for γ2/median se.
    max_rho
        The most for |ρ|.

    Examples
    --------
    >>> jc.Region(min_probability=0.3)
    Region(min_probability=0.3, max_slope=10.0, max_rho=0.99)
    """

    min_probability: Numbers = 0.1
    max_slope: Numbers = 10.0
    max_rho: Numbers = 0.99


class Bound(IntFlag):
    """The edges of the region."""

    min_probability = 1
    min_slope = 2
    max_slope = 4
    max_rho = 8
    min_tau = 16
    min_N = 32
    max_alpha = 64
    monotone = 128
    bounds = 256
    max_shift = 512


# The edges that a user chose or that the model's sense suggests, rather than arithmetic.
ASSUMPTIONS = ~(Bound.min_tau | Bound.min_N | Bound.max_alpha)


def bound_names(flags: int) -> tuple[str, ...]:
    return tuple(str(bound.name) for bound in Bound if flags & bound)
