"""What the search is asked and what it answers."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Generic, NamedTuple, Protocol, TypeAlias, TypeVar, Union

import numpy as np

from jaxcopas.data.region import Region

if TYPE_CHECKING:
    from jax import Array
    from optax import GradientTransformation

    from jaxcopas.likelihood.outcomes import Sampling
    from jaxcopas.optimize.newton import Minimum

Values = TypeVar("Values", "Array", np.ndarray)


class Minimiser(Protocol):
    """A jaxopt solver."""

    def run(self, init_params: "Array", /) -> "tuple[Array, object]": ...


# A jaxopt solver, its class or a `partial` of that class, or an optax transformation.
Optimiser: TypeAlias = Union[Minimiser, Callable[..., Minimiser], "GradientTransformation"]
# What `solver=` takes: an optimiser, or a name such as "newton" or "lbfgsb".
Solver: TypeAlias = str | Optimiser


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
    start". A run toward an optimum more than `slack` below the highest may be given up. Any optimum
    above `enough` may end the search. One that is already solved may carry its `best_run`: the
    index of the best start, and where that run ended. `sampling` is None for the normal likelihood.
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
    best_run: "tuple[Array, Minimum[Array]] | None" = None
    sampling: "Sampling[Array] | None" = None
    known: "Knowledge[Array]" = Knowledge()


class Optimum(NamedTuple, Generic[Values]):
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


Optima: TypeAlias = Optimum[np.ndarray]
