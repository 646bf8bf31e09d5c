"""What the search is asked and what it answers. These types are shared by traced and host code."""

import math
from enum import IntFlag
from typing import Any, NamedTuple

# Outside the Copas model, how many SDs of the effects their mean may lie from their average.
MAX_SHIFT = 10.0


class Region(NamedTuple):
    """The part of the parameter space that is searched; see docs/method.md."""

    min_probability: Any = 0.1
    max_slope: Any = 10.0
    max_rho: Any = 0.99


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


class Problem(NamedTuple):
    """One maximisation of ℓ, or a block of them along a leading axis.

    `held` and `warm` are (N, α, the model's own parameters, τ, θ, the slopes), with NaN for
    "free" and "none". For the Copas model that begins with `Parameters`. Peaks more than `slack`
    below the highest may be left half climbed. Any peak above `enough` may end the search.
    """

    y: Any
    se: Any
    mask: Any
    held: Any
    warm: Any
    region: Region
    conditional: Any
    effort: Any
    moderators: Any = None
    slack: Any = 0.0
    enough: Any = math.inf


class Recipe(NamedTuple):
    """What a compiled program depends on, besides shapes.

    No `solver` means our Newton method, and no `model` the Copas model's own search.
    `fused` is `runtime.programs.fuses_loops`, for a search that holds no user's code.
    """

    fixed_curve: bool
    lanes: int
    solver: Any = None
    penalty_formula: Any = None
    detail: Any = None
    model: Any = None
    fused: bool = False


class Peak(NamedTuple):
    """A local maximum. Under no selection, rho and the curve are NaN."""

    parameters: Any
    loglik: Any
    error: Any
    bounds: Any
    no_selection: Any
    steps: Any
