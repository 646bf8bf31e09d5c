"""The one compiled program of the Copas–Shi analysis: every start at a block of curves.

The solver moves the first three variables of the Copas model, and then β, the slope of the mean in
s. Whether β is free and which signs ρ may take are data, so the grid, the path and the test of
residual asymmetry share the program.
"""

import math
from dataclasses import dataclass
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopas.likelihood.copas_shi import narrowing, study_terms, unselected_se
from jaxcopas.likelihood.parameters import Values
from jaxcopas.likelihood.studies import Sample
from jaxcopas.models.copas.coordinates import RHO, TAU, THETA, natural
from jaxcopas.runtime.programs import Traced, fuses_loops, layout, sums_in_one_pass
from jaxcopas.search.chain import as_loss, summed
from jaxcopas.search.climbs import Climber, Evaluation, Starts, climb
from jaxcopas.search.frame import Frame, standardise, tau_variable
from jaxcopas.search.problem import Effort
from jaxcopas.solve import device
from jaxcopas.solve.queue import Minimum
from jaxcopas.solve.step import CONVERGED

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
# Differences in ℓ below this are ties. A converged climb wins them, and then a positive ρ, so
# that rounding does not choose between the mirrored peaks of a symmetric funnel.
_TIE = 1e-7


class Curves(NamedTuple, Generic[Values]):
    """A block of fits. `warm` holds starts in the solver's variables, and NaN for none."""

    gamma1: Values
    gamma2: Values
    lowest_rho: Values
    highest_rho: Values
    free_beta: Values
    warm: Values
    effort: Values


class Summit(NamedTuple, Generic[Values]):
    """The best climb at each curve, in the user's units.

    `information` is −Hessian in the solver's variables, of which θ's has the unit `theta_unit`.
    `on_bound` marks the variables that are held or rest on a bound. `peaks` has the variables at
    this peak and at the next highest, or NaN.
    """

    theta: Values
    tau: Values
    rho: Values
    loglik: Values
    converged: Values
    information: Values
    theta_unit: Values
    on_bound: Values
    peaks: Values


def apart(one: Values, other: Values) -> Values:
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


def _starts(frame: Frame, u: Array, narrowed: Array, curve: Curves[Array]) -> Array:
    share, size = jnp.array(_STARTS).T
    # The floor keeps the starts apart when the moment estimate is zero.
    tau = tau_variable(share * jnp.maximum(frame.tau2_guess, 0.25), frame)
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


class _AtCurve(NamedTuple):
    """Each study's u, and the share of its variance that selection takes from its propensity."""

    u: Array
    narrowed: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class _CopasShiSearch(Climber[Curves[Array], _AtCurve, Summit[Array]]):
    """Every problem of a block has the same studies, in `frame`."""

    frame: Frame
    offset: Array

    # Near τ = 0 and |ρ| = 1 the likelihood has a sharp bend, which takes many short steps.
    most_steps = 300

    def prepare(self, curve: Curves[Array]) -> _AtCurve:
        u = curve.gamma1 + curve.gamma2 / (self.frame.unit * self.frame.se)
        return _AtCurve(u, narrowing(u))

    def starts(self, curve: Curves[Array], setting: _AtCurve) -> Starts:
        x, beta = _starts(self.frame, *setting, curve), jnp.where(curve.free_beta, math.inf, 0)
        lower = jnp.array([-math.inf, 0, jnp.arctanh(curve.lowest_rho), -beta])
        upper = jnp.array([math.inf, math.inf, jnp.arctanh(curve.highest_rho), beta])
        index = np.arange(len(x))
        effort = np.where(index < WARM_STARTS, Effort.WARM, Effort.ALL)
        return Starts(
            x=x,
            lower=jnp.broadcast_to(lower, x.shape),
            upper=jnp.broadcast_to(upper, x.shape),
            wanted=(curve.effort == effort) & ~jnp.isnan(x[:, RHO]),
            leads=jnp.array(np.isin(index, [0, WARM_STARTS, WARM_STARTS + len(_STARTS)])),
        )

    def objective(self, x: Array, setting: _AtCurve) -> Evaluation:
        """−ℓ in standard units with its gradient and Hessian, and the Hessian again to keep."""
        frame = self.frame
        (theta, tau2, rho), rates, bends = natural(x[:BETA], frame)
        study = study_terms(theta + x[BETA] * self.offset, tau2, rho, *setting, frame.y, frame.se)
        # β moves the mean as θ does, by a study's offset.
        moves = (THETA, 1), (TAU, 1), (RHO, 1), (THETA, self.offset)
        sums, _ = summed(study, moves, frame.mask, self.one_pass, [])
        value, gradient, hessian = as_loss(sums, [*rates, 1], [*bends, 0])
        return value, gradient, hessian, hessian

    def margins(self, curves: Curves[Array], settings: _AtCurve) -> tuple[float, float]:
        return _RIVALRY, -math.inf

    def summit(self, found: Minimum, plan: Starts, setting: _AtCurve) -> Summit[Array]:
        frame, converged = self.frame, found.error <= CONVERGED
        score = _TIE * (converged + 0.01 * (found.x[:, RHO] > 0)) - found.value
        best = jax.tree.map(lambda field: field[score.argmax()], found)
        rivals = apart(found.x, best.x) & converged & (found.value < best.value + _RIVALRY)
        rival = found.x[jnp.where(rivals, score, -jnp.inf).argmax()]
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
            on_bound=(best.x <= plan.lower[0]) | (best.x >= plan.upper[0]),
            peaks=jnp.stack([best.x, jnp.where(rivals.any(), rival, jnp.nan)]),
        )


def _climb(
    settings: tuple[int, bool], curves: Curves[Array], data: tuple[Array, Array, Array]
) -> Summit[Array]:
    (lanes, one_pass), frame = settings, standardise(Sample(*data))
    search = _CopasShiSearch(
        lanes=lanes, one_pass=one_pass, fused=fuses_loops(), frame=frame, offset=_offset(frame)
    )
    return climb(search, curves, curves.effort)[0]


def climbing(width: int) -> tuple[int, Traced]:
    """The curves in a block, and the function of (curves, (y, se, mask))."""
    block, lanes = layout(width, device.backend(), 400)
    return min(block, 128), Traced(
        _climb, (lanes, sums_in_one_pass(has_user_code=False)), regroup=True
    )
