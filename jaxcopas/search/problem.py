"""What the search is asked and what it answers. These types are shared by traced and host code."""

from enum import IntFlag
from typing import Any, NamedTuple

# A fit has converged if its optimality error, about twice the gain still to be had, is below this.
CONVERGED = 1e-8
# An intercept at which every Φ(v) is exactly 1: it stands for no selection.
CERTAIN = 1e4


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


# The edges that a user chose or that the model's sense suggests, rather than arithmetic.
ASSUMPTIONS = Bound.min_probability | Bound.min_slope | Bound.max_slope | Bound.max_rho


def bound_names(flags: int) -> tuple[str, ...]:
    return tuple(str(bound.name) for bound in Bound if flags & bound)


class Effort:
    """Which starts a problem uses."""

    SKIP, WARM, ALL = range(3)


class Problem(NamedTuple):
    """One maximisation of ℓ, or a block of them along a leading axis.

    `held` and `warm` are in the order of `Parameters`, with NaN for "free" and "none".
    """

    y: Any
    se: Any
    mask: Any
    held: Any
    warm: Any
    region: Region
    conditional: Any
    effort: Any


class Recipe(NamedTuple):
    """What a compiled program depends on, besides shapes. No `solver` means our Newton method."""

    fixed_curve: bool
    lanes: int
    solver: Any = None
    penalty_formula: Any = None
    detail: Any = None

    @property
    def is_ours(self) -> bool:
        """Whether the program holds none of a user's code."""
        return self.solver is None and self.penalty_formula is None


class Peak(NamedTuple):
    """A local maximum. Under no selection, rho and the curve are NaN."""

    parameters: Any
    loglik: Any
    error: Any
    bounds: Any
    no_selection: Any
    steps: Any
