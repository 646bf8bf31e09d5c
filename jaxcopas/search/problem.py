"""What the search is asked and what it answers. The command line reads this without JAX."""

import math
from enum import IntFlag
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

if TYPE_CHECKING:
    from jax import Array

    from jaxcopas.likelihood.outcomes import Sampling
    from jaxcopas.solve.queue import Minimum

# One number, or one for each data set.
Numbers: TypeAlias = "float | np.ndarray | Array"
Values = TypeVar("Values", "Array", np.ndarray)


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


class Effort:
    """Which starts a problem uses."""

    SKIP, WARM, ALL = range(3)


class Knowledge(NamedTuple, Generic[Values]):
    """Which studies are `exempt`, the least and the most for N, and the standard errors of
    unpublished studies, padded with NaN. Each is None if nothing is known of it.
    """

    exempt: Values | None = None
    total: Values | None = None
    unpublished_se: Values | None = None


class Problem(NamedTuple):
    """One maximisation of ℓ, or a block of them along a leading axis.

    `held` and `warm` are in the order of `parameter_names`, with NaN for "free" and for "no warm
    start". Peaks more than `slack` below the highest may be left half climbed. Any peak above
    `enough` may end the search. A problem that is already solved may carry its `summit`: the index
    of the best start, and where that climb ended. `sampling` is None for the normal likelihood.
    """

    y: "Array"
    se: "Array"
    mask: "Array"
    moderators: "Array | None"
    held: "Array"
    warm: "Array"
    region: Region
    conditional: "Array"
    effort: "Array"
    slack: "Array | float" = 0.0
    enough: "Array | float" = math.inf
    summit: "tuple[Array, Minimum[Array]] | None" = None
    sampling: "Sampling[Array] | None" = None
    known: "Knowledge[Array]" = Knowledge()


class Peak(NamedTuple, Generic[Values]):
    """A local maximum. Parameters that have no value under no selection are NaN there.

    `error` measures how far it is from optimal, and `bounds` holds the `Bound`s that it lies on.
    A `loglik` of +∞ marks a point at which a user's model is not defined.
    """

    parameters: Values
    loglik: Values
    error: Values
    bounds: Values
    no_selection: Values
    steps: Values


Peaks: TypeAlias = Peak[np.ndarray]
