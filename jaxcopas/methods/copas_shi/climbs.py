"""The one compiled program of the Copas–Shi analysis: every start at a block of curves.

The solver moves the first three variables of `coordinates`, and then β, the slope of the mean in
s. Whether β is free and which signs ρ may take are data, so the grid, the path and the test of
residual asymmetry share the program.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcopas.likelihood.copas_shi import study_loglik, unselected_se
from jaxcopas.likelihood.effects import total
from jaxcopas.runtime.programs import Traced, layout, program
from jaxcopas.search.coordinates import RHO, THETA, Frame, natural, standardise
from jaxcopas.search.problem import CONVERGED
from jaxcopas.solve.newton import BoundedNewton
from jaxcopas.solve.queue import Task, run_queue

MAX_RHO = 0.9999
BETA = RHO + 1
# Each start's τ², as a share of its moment estimate, and |ρ|. Both signs of ρ are tried.
_STARTS = ((1.0, 0.4), (1.0, 0.95), (0.0, 0.6), (0.0, 0.97), (0.1, MAX_RHO), (0.0, MAX_RHO))
# Twice the width of the wall described in `_starts`, in units of σ.
_WALL_MARGIN = 2 * math.sqrt(1 - MAX_RHO**2)
# Near τ = 0 and |ρ| = 1 the likelihood has a sharp bend, which takes many short steps.
_MOST_STEPS = 300
# Differences in ℓ below this are ties. A converged climb wins them, and then a positive ρ, so
# that rounding does not choose between the mirrored peaks of a symmetric funnel.
_TIE = 1e-7


class Curves(NamedTuple):
    """A block of fits. One that is not `wanted` only fills the block, and costs nothing."""

    gamma1: Array
    gamma2: Array
    lowest_rho: Array
    highest_rho: Array
    free_beta: Array
    wanted: Array


class Summit(NamedTuple):
    """The best climb at each curve, in the user's units.

    `information` is −Hessian in the solver's variables, of which θ's has the unit `theta_unit`.
    `on_bound` marks the variables that are held or rest on a bound.
    """

    theta: Any
    tau: Any
    rho: Any
    loglik: Any
    converged: Any
    information: Any
    theta_unit: Any
    on_bound: Any


def _curve_values(frame: Frame, curve: Array) -> Array:
    return curve[0] + curve[1] / (frame.unit * frame.se)


def _objective(frame: Frame, x: Array, curve: Array) -> tuple[Array, Array, Array, Array]:
    """−ℓ in standard units with its gradient and Hessian, and the Hessian again to keep."""
    u = _curve_values(frame, curve)
    # Centred and scaled, β is of order one and nearly independent of θ.
    weight = frame.mask / (frame.se**2 + frame.theta_step**2)
    offset = frame.se - jnp.average(frame.se, weights=weight)
    offset *= frame.theta_step / jnp.sqrt(jnp.average(offset**2, weights=weight))

    def loss(x: Array) -> Array:
        theta, tau2, rho = natural(x[:BETA], frame)[0]
        terms = study_loglik(theta + x[BETA] * offset, tau2, rho, u, frame.y, frame.se)
        return -total(terms, frame.mask)

    def gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
        value, grad = jax.value_and_grad(loss)(x)
        return grad, (value, grad)

    hessian, (value, grad) = jax.jacfwd(gradient, has_aux=True)(x)
    return value, grad, hessian, hessian


def _starts(frame: Frame, curve: Array) -> Array:
    share, size = jnp.array(_STARTS).T
    # The floor keeps the starts apart when the moment estimate is zero.
    tau = jnp.log1p(share * jnp.maximum(frame.tau2_guess, 0.25) / frame.tau2_knee)
    rho = jnp.arctanh(jnp.concatenate([size, -size]))
    plain = jnp.stack([0 * rho, jnp.tile(tau, 2), rho, 0 * rho], axis=1)

    # At τ = 0 and |ρ| = 1 no study can lie more than u·σ on the suppressed side of θ. A narrow
    # peak often stands just inside that wall, and climbs from outside it escape to τ > 0.
    u, signs = _curve_values(frame, curve), jnp.array([1.0, -1.0])
    room = (u - _WALL_MARGIN) * unselected_se(jnp.array(MAX_RHO), u, frame.se)
    walls = signs * jnp.where(frame.mask, signs[:, None] * frame.y + room, jnp.inf).min(axis=1)
    inside = [walls / frame.theta_step, 0 * signs, math.atanh(MAX_RHO) * signs, 0 * signs]
    return jnp.concatenate([plain, jnp.stack(inside, axis=1)])


def _bounds(curves: Curves) -> tuple[Array, Array]:
    zero = jnp.zeros_like(curves.gamma1)
    beta = jnp.where(curves.free_beta, math.inf, zero)
    lower = [zero - math.inf, zero, jnp.arctanh(curves.lowest_rho), -beta]
    upper = [zero + math.inf, zero + math.inf, jnp.arctanh(curves.highest_rho), beta]
    return jnp.stack(lower, axis=1), jnp.stack(upper, axis=1)


def _climb(lanes: int, curves: Curves, data: tuple[Array, Array, Array]) -> Summit:
    y, se, mask = data
    frame = standardise(y, se, mask)
    pairs = jnp.stack([curves.gamma1, curves.gamma2], axis=1)
    starts, (lower, upper) = lax.map(partial(_starts, frame), pairs), _bounds(curves)
    count = starts.shape[1]

    def task(index: Array) -> Task:
        row = index // count
        return starts[row, index % count], (lower[row], upper[row]), pairs[row]

    solver = BoundedNewton(partial(_objective, frame), has_derivatives=True, maxiter=_MOST_STEPS)
    found = run_queue(solver, task, jnp.repeat(curves.wanted, count), lanes)
    bonus = _TIE * ((found.error <= CONVERGED) + 0.01 * (found.x[:, RHO] > 0))
    score = (bonus - found.value).reshape(-1, count)
    winners = count * jnp.arange(len(score)) + score.argmax(axis=1)
    best = jax.tree.map(lambda field: field[winners], found)

    theta, tau2, rho = natural(best.x.T[:BETA], frame)[0]
    return Summit(
        theta=frame.centre + frame.unit * theta,
        tau=frame.unit * jnp.sqrt(tau2),
        # artanh and back rounds a ρ that rests on its bound.
        rho=jnp.where(jnp.abs(rho) > MAX_RHO - 1e-14, jnp.sign(rho) * MAX_RHO, rho),
        loglik=-best.value - frame.n * jnp.log(frame.unit),
        converged=best.error <= CONVERGED,
        information=best.aux,
        theta_unit=jnp.full_like(best.x[:, THETA], frame.unit * frame.theta_step),
        on_bound=(best.x <= lower) | (best.x >= upper),
    )


def climbing_program(width: int) -> Callable[..., Summit]:
    """A function of (curves, (y, se, mask)). It holds a few climbs in memory at a time."""
    return program(Traced(_climb, layout(width, jax.default_backend()).lanes))
