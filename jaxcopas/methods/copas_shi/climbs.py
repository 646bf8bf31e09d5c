"""The one compiled program of the Copas–Shi analysis: every start at a block of curves.

The solver moves the first three variables of `coordinates`, and then β, the slope of the mean in
s. Whether β is free and which signs ρ may take are data, so the grid, the path and the test of
residual asymmetry share the program.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopas.likelihood.copas_shi import narrowing, study_terms, unselected_se
from jaxcopas.runtime.programs import Traced, as_one_kernel, fuses_loops, layout
from jaxcopas.search.chain import as_loss, summed
from jaxcopas.search.coordinates import RHO, TAU, THETA, Frame, natural, standardise
from jaxcopas.search.problem import Effort
from jaxcopas.solve.multistart import run_starts
from jaxcopas.solve.queue import Minimum, Task
from jaxcopas.solve.step import CONVERGED
from jaxcopas.solve.tiles import map_first

MAX_RHO = 0.9999
BETA = RHO + 1
WARM_STARTS = 10
_APART = 0.2
# A lower peak within this of the highest may overtake it at a nearby curve.
_RIVALRY = 2.0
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
    """A block of fits. `warm` holds starts in the solver's variables, and NaN for none."""

    gamma1: Any
    gamma2: Any
    lowest_rho: Any
    highest_rho: Any
    free_beta: Any
    warm: Any
    effort: Any


class Summit(NamedTuple):
    """The best climb at each curve, in the user's units.

    `information` is −Hessian in the solver's variables, of which θ's has the unit `theta_unit`.
    `on_bound` marks the variables that are held or rest on a bound. `peaks` has the variables at
    this peak and at the next highest, or NaN.
    """

    theta: Any
    tau: Any
    rho: Any
    loglik: Any
    converged: Any
    information: Any
    theta_unit: Any
    on_bound: Any
    peaks: Any


def apart(one: Any, other: Any) -> Any:
    """Whether points are on different peaks. Twin peaks often lie at τ = 0 and just above it."""
    found = abs(one[..., TAU] ** 0.5 - other[..., TAU] ** 0.5) >= _APART
    # NumPy is slow to reduce over so short an axis.
    for variable in range(BETA + 1):
        found |= abs(one[..., variable] - other[..., variable]) >= _APART
    return found


def _offset(frame: Frame) -> Array:
    """s, centred and scaled so that β is of order one and nearly independent of θ."""
    weight = frame.mask / (frame.se**2 + frame.theta_step**2)
    offset = frame.se - jnp.average(frame.se, weights=weight)
    return offset * frame.theta_step / jnp.sqrt(jnp.average(offset**2, weights=weight))


def _objective(
    frame: Frame, offset: Array, one_pass: bool, x: Array, curve: tuple[Array, Array]
) -> tuple[Array, Array, Array, Array]:
    """−ℓ in standard units with its gradient and Hessian, and the Hessian again to keep."""
    (theta, tau2, rho), rates, bends = natural(x[:BETA], frame)
    mean = theta + x[BETA] * offset
    study = study_terms(mean, tau2, rho, *curve, frame.y, frame.se)
    # β moves the mean as θ does, by a study's offset.
    moves = (THETA, 1), (TAU, 1), (RHO, 1), (THETA, offset)
    sums, _ = summed(study, moves, frame.mask, one_pass, [])
    value, gradient, hessian = as_loss(sums, [*rates, 1], [*bends, 0])
    return value, gradient, hessian, hessian


def _starts(frame: Frame, u: Array, narrowed: Array, curve: Curves) -> Array:
    share, size = jnp.array(_STARTS).T
    # The floor keeps the starts apart when the moment estimate is zero.
    tau = jnp.log1p(share * jnp.maximum(frame.tau2_guess, 0.25) / frame.tau2_knee)
    rho = jnp.arctanh(jnp.concatenate([size, -size]))
    plain = jnp.stack([0 * rho, jnp.tile(tau, 2), rho, 0 * rho], axis=1)

    # At τ = 0 and |ρ| = 1 no study can lie more than u·σ on the suppressed side of θ. A narrow
    # peak often stands just inside that wall, and climbs from outside it escape to τ > 0.
    signs, edge = jnp.array([1.0, -1.0]), math.atanh(MAX_RHO)
    allowed = jnp.stack([curve.highest_rho, curve.lowest_rho]) != 0
    room = (u - _WALL_MARGIN) * unselected_se(jnp.array(MAX_RHO), narrowed, frame.se)
    walls = jnp.where(frame.mask, signs[:, None] * frame.y + room, jnp.inf).min(axis=1)
    walls /= frame.theta_step
    inside = jnp.stack([signs * walls, 0 * signs, edge * signs, 0 * signs], axis=1)
    inside, warm = jnp.where(allowed[:, None], inside, jnp.nan), curve.warm

    # The wall moves with the curve, so a peak that is followed may have to be put back inside.
    sign, wall = jnp.sign(warm[:, RHO]), jnp.where(warm[:, RHO] > 0, walls[0], walls[1])
    at_wall = (jnp.abs(warm[:, RHO]) > edge - 1) & (warm[:, TAU] < 0.01)
    theta = jnp.where(at_wall & (sign * warm[:, THETA] > wall), sign * wall, warm[:, THETA])
    return jnp.concatenate([warm.at[:, THETA].set(theta), plain, inside])


def _bounds(curve: Curves) -> tuple[Array, Array]:
    beta = jnp.where(curve.free_beta, math.inf, 0)
    lower = [-math.inf, 0, jnp.arctanh(curve.lowest_rho), -beta]
    return jnp.array(lower), jnp.array([math.inf, math.inf, jnp.arctanh(curve.highest_rho), beta])


def _summit(frame: Frame, found: Minimum, bounds: tuple[Array, Array]) -> Summit:
    score = _TIE * ((found.error <= CONVERGED) + 0.01 * (found.x[:, RHO] > 0)) - found.value
    best = jax.tree.map(lambda field: field[score.argmax()], found)
    rivals = apart(found.x, best.x) & (found.error <= CONVERGED)
    rivals &= found.value < best.value + _RIVALRY
    rival = jnp.where(rivals.any(), found.x[jnp.where(rivals, score, -jnp.inf).argmax()], jnp.nan)

    theta, tau2, rho = natural(best.x[:BETA], frame)[0]
    return Summit(
        theta=frame.centre + frame.unit * theta,
        tau=frame.unit * jnp.sqrt(tau2),
        # artanh and back rounds a ρ that rests on its bound.
        rho=jnp.where(jnp.abs(rho) > MAX_RHO - 1e-14, jnp.sign(rho) * MAX_RHO, rho),
        loglik=-best.value - frame.n * jnp.log(frame.unit),
        converged=best.error <= CONVERGED,
        information=best.aux,
        theta_unit=frame.unit * frame.theta_step,
        on_bound=(best.x <= bounds[0]) | (best.x >= bounds[1]),
        peaks=jnp.stack([best.x, rival]),
    )


def _climb(settings: tuple[int, bool], curves: Curves, data: tuple[Array, Array, Array]) -> Summit:
    # This loads jaxopt, which a run from the cache of programs never needs.
    from jaxcopas.solve.newton import BoundedNewton

    (lanes, fused), frame = settings, standardise(*data)
    used = (curves.effort != Effort.SKIP).sum()

    def ready(curve: Curves) -> Task:
        u = curve.gamma1 + curve.gamma2 / (frame.unit * frame.se)
        return _starts(frame, u, narrowing(u), curve), _bounds(curve), (u, narrowing(u))

    starts, *shared = map_first(ready, used, lanes, curves)
    count = starts.shape[1]

    def task(index: Array) -> Task:
        bounds, curve = jax.tree.map(lambda a: a[index // count], shared)
        return starts[index // count, index % count], bounds, curve

    is_warm, effort = np.arange(count) < WARM_STARTS, curves.effort[:, None]
    wanted = (effort == np.where(is_warm, Effort.WARM, Effort.ALL)) & ~jnp.isnan(starts[..., RHO])
    leads = jnp.isin(jnp.arange(count), jnp.array([0, WARM_STARTS, WARM_STARTS + len(_STARTS)]))
    objective = partial(_objective, frame, _offset(frame), fused)
    solver = BoundedNewton(objective, has_derivatives=True, maxiter=_MOST_STEPS)
    run = partial(run_starts, solver, task, wanted, leads, lanes, _RIVALRY)
    found = as_one_kernel(run) if fused else run()
    return map_first(partial(_summit, frame), used, lanes, found, shared[0])


def climbing(width: int) -> tuple[int, Traced]:
    """The curves in a block, and the function of (curves, (y, se, mask))."""
    block, lanes = layout(width, jax.default_backend(), 400)
    return min(block, 128), Traced(_climb, (lanes, fuses_loops()))
