"""Derivatives of a minimiser by the implicit function theorem."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopas.optimize.newton import FLAT, Evaluation

Inputs = TypeVar("Inputs")


class Solution(NamedTuple):
    """A minimiser, with the objective's value there and whatever else it returned."""

    x: Array
    value: Array
    aux: Array


_Arguments: TypeAlias = tuple[Solution, Inputs, Array, Array]


def _inverse(matrix: Array) -> Array:
    """Gauss–Jordan without pivoting, which the Hessian at a minimum does not need."""
    size = len(matrix)
    system = jnp.hstack([matrix, jnp.eye(size)])
    for index in range(size):
        row = system[index] / system[index, index]
        system = (system - system[:, index, None] * row).at[index].set(row)
    return system[:, size:]


def as_function_of_inputs(
    objective: Callable[[Array, Inputs], Evaluation[Array]],
    found: Solution,
    inputs: Inputs,
    bounds: tuple[Array, Array],
) -> Solution:
    """`found`, differentiable in the objective's inputs and in the bounds, to any order.

    A variable on a bound moves with that bound, and the others so that their gradient stays zero.
    Unless a derivative is taken, the objective is never evaluated.
    """

    @jax.custom_jvp
    def solution(found: Solution, inputs: Inputs, resting: Array, pinned: Array) -> Solution:
        return found

    @solution.defjvp
    def moved(
        primals: _Arguments[Inputs], tangents: _Arguments[Inputs]
    ) -> tuple[Solution, Solution]:
        at, (_, inputs, _, pinned) = solution(*primals), primals
        _, input_move, bound_move, _ = tangents
        (_, _, hessian, _), linear = jax.linearize(objective, at.x, inputs)
        # A variable that the objective ignores, such as ρ under no selection, stays where it is.
        free = ~pinned & (jnp.abs(jnp.diag(hessian)) > FLAT)
        inverse = _inverse(jnp.where(free[:, None] & free, hessian, jnp.eye(len(free))))
        gradient_move = jnp.where(free, linear(bound_move, input_move)[1], 0)
        move = bound_move - (inverse * gradient_move).sum(axis=1)
        value_move, _, _, aux_move = linear(move, input_move)
        return at, Solution(move, value_move, aux_move)

    # The bounds were computed twice, and may differ by rounding from those that the search met.
    low, high = (jnp.abs(found.x - bound) <= 1e-12 * (1 + jnp.abs(found.x)) for bound in bounds)
    resting = jnp.where(low, bounds[0], jnp.where(high, bounds[1], 0))
    return solution(found, inputs, resting, low | high)


def where_known(function: Callable[[Array], Array], values: Array) -> Array:
    """`function` of values that are NaN where unknown. Its derivatives are free of those NaNs."""
    stand_ins = jnp.where(jnp.isnan(values), 0.5, values)
    return jnp.where(jnp.isnan(function(values)), jnp.nan, function(stand_ins))
