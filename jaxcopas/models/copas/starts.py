"""Where each climb begins, and the box it stays in.

A problem has a warm start, a fixed set of cold starts, and, with the curve free, starts for the
two limits that a climb only approaches: no selection, and a flat curve when α is held.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxcopas.likelihood.parameters import CERTAIN, Gamma, split
from jaxcopas.models.copas.coordinates import (
    HIGHEST_INTERCEPT,
    INTERCEPT,
    NAMES,
    RHO,
    SLOPE,
    THETA,
    CopasSetting,
    papers_parameters,
    slope_at,
    slope_coordinate,
    to_coordinates,
)
from jaxcopas.optimize.implicit import where_known
from jaxcopas.optimize.problem import Effort, Problem
from jaxcopas.optimize.starts import Starts
from jaxcopas.optimize.variables import Frame, mean_variables, tau_variable
from jaxcopas.runtime.device import cpu_barrier

_LEADERS = 4


def _mirrored(*rows: tuple[float, ...]) -> np.ndarray:
    """Each start and its mirror image, so that negating y negates the fit."""
    both = ((sign * r[0], r[1], sign * r[2], *r[3:]) for r in rows for sign in (1, -1))
    return np.array(list(dict.fromkeys(both)), float)


# Columns: θ in steps, τ² as a multiple of its moment estimate, ρ, then the intercept as a share
# of the way from its lower bound to 1, and the slope as a share of its upper bound.
# The rows were picked from a large pool, greedily, to find the most maxima in simulated data.
FIXED_CURVE_STARTS = _mirrored(
    (0, 1, 0, 0, 0),
    (-0.3, 1, 0.99, 0, 0),
    (-0.8, 0, 0.9, 0, 0),
    (-0.8, 2.5, 0.99, 0, 0),
    (0, 2.5, 0.3, 0, 0),
    (0, 0, 0.3, 0, 0),
)
FREE_CURVE_STARTS = _mirrored(
    (0, 1, 0.99, 0.8, 0.15),
    (0, 1, 0.99, 0.4, 1),
    (0, 1, 0.7, 0.8, 0.01),
    (0, 1, 0.99, 1.15, 0.05),
    (0, 0, 0.99, 0.4, 0.4),
    (0, 0, 0.99, 0.8, 0),
    (0, 1, 0.99, 0.8, 1),
    (0, 0, 0.99, 0.8, 0.4),
    (0, 1, 0.7, 0.4, 0.15),
    (0, 1, 0.99, 1.15, 0.15),
    (0, 0, 0.99, 1.15, 0.05),
    (0, 1, 0.99, 0.8, 0.4),
    (0, 0, 0.99, 0.4, 1),
    (0, 0, 0.99, 0, 0.15),
    (0, 0, 0.99, 1.15, 0.4),
    (0, 1, 0.7, 0, 1),
    (0, 1, 0.7, 1.15, 0.15),
    (0, 0, 0.99, 1.15, 0.01),
    (0, 1, 0.99, 0.4, 0.4),
    (0, 1, 0.99, 0.8, 0),
    (-0.2, 0, 0.7, 1.15, 0.05),
    (-0.2, 0, 0.7, 1.15, 0.01),
)
# The conditional likelihood also has peaks that are close to no selection.
CONDITIONAL_STARTS = _mirrored(
    (0, 1, 0.5, 0.4, 1),
    (0, 0, 0.99, 1.15, 0),
    (0, 1, 0.5, 0.4, 0),
    (0, 1, 0.5, 1.15, 1),
)
_LIMIT_STARTS = _mirrored((-0.1, 2.0, 0.8, 0, 0), (-0.1, 0.0, 0.8, 0, 0))


def _levels(problem: Problem, setting: CopasSetting) -> Array:
    """The u at the least chance of publication, and at a held α or else 0.

    They share one call, because Φ⁻¹ is slow to compile.
    """
    alpha = jnp.where(setting.held.alpha < 1, setting.held.alpha, 0.5)
    return cpu_barrier(ndtri(jnp.stack([problem.region.min_probability, alpha])))


def _box(problem: Problem, setting: CopasSetting, least: Array) -> tuple[Array, Array]:
    frame, held, region = setting.frame, setting.held, problem.region
    rho = jnp.arctanh(region.max_rho)
    # With γ1 held, min_probability bounds the slope instead.
    from_zero = setting.axis.anchor == 0
    shortest = jnp.where(from_zero, jnp.where(frame.mask, setting.axis.reach, jnp.inf).min(), 1)
    flattest = jnp.maximum(jnp.where(from_zero, least - held.gamma1, 0) / shortest, 0)
    lower = jnp.stack([-jnp.inf, 0, -rho, least, slope_coordinate(flattest)])
    # With all standard errors equal, a slope could only stand in for the intercept.
    steepest = slope_coordinate(jnp.where(setting.axis.reach.max() > 1e-12, region.max_slope, 0))
    upper = jnp.stack([jnp.inf, jnp.inf, rho, HIGHEST_INTERCEPT, steepest])
    pinned = where_known(lambda at: to_coordinates(Gamma(*at), setting), jnp.stack(held.gamma))
    if frame.regression is not None:
        pinned = pinned.at[THETA].set(jnp.where(jnp.isnan(held.theta), jnp.nan, 0))
    return jnp.where(jnp.isnan(pinned), lower, pinned), jnp.where(jnp.isnan(pinned), upper, pinned)


def _placed(table: np.ndarray, setting: CopasSetting, lower: Array, upper: Array) -> Array:
    frame = setting.frame
    theta, tau2, rho, intercept, slope = table.T
    # A held θ away from the data needs more heterogeneity to explain them.
    off_centre = jnp.where(jnp.isfinite(lower[THETA]), lower[THETA] * frame.theta_step, 0)
    spread = tau2 * (frame.tau2_guess + 0.05 + off_centre**2)
    columns = [
        theta,
        tau_variable(spread, frame),
        np.arctanh(rho),
        lower[INTERCEPT] + intercept * jnp.maximum(1 - lower[INTERCEPT], 0.5),
        slope_coordinate(slope * slope_at(upper[SLOPE])),
    ]
    return jnp.stack(cpu_barrier(columns), axis=1)


def _through_alpha(
    x: Array, cold: Array, level: Array, setting: CopasSetting, lower: Array, upper: Array
) -> Array:
    """Move each curve until it passes through a held α; elsewhere ℓ is −∞."""
    slope, typical = slope_at(x[:, SLOPE]), setting.axis.reach.sum() / setting.frame.n
    drop = level - x[:, INTERCEPT]
    usable = ~cold & (drop > 0) & (drop < slope * setting.axis.reach.max())
    movable = lower[INTERCEPT] < upper[INTERCEPT]
    moved = jnp.stack(
        [
            level - jnp.minimum(slope * typical, 2),
            jnp.where(movable, x[:, SLOPE], slope_coordinate(jnp.maximum(drop, 0) / typical)),
        ],
        axis=1,
    )
    keep = usable | jnp.isnan(setting.held.alpha)
    return jnp.where(keep[:, None], x, jnp.concatenate([x[:, :INTERCEPT], moved], axis=1))


def _limits(
    problem: Problem,
    setting: CopasSetting,
    level: Array,
    lower: Array,
    upper: Array,
    far_from_zero: Array,
) -> Starts:
    held = setting.held
    flat = held.alpha < 1
    # Every u equals Φ⁻¹(α) if the curve is flat, or at any slope if all standard errors are equal.
    reach = setting.axis.reach.max()
    equal = jnp.where(setting.frame.mask, reach - setting.axis.reach, 0).max() < 1e-12
    by_slope = equal & (setting.axis.anchor == 0)
    needed = jnp.where(by_slope, level - held.gamma1, 0) / jnp.where(by_slope, reach, 1)
    slope = jnp.where(by_slope, needed, jnp.where(equal, slope_at(lower[SLOPE]), 0))
    curve = jnp.stack([level - slope * reach, slope_coordinate(slope)])
    flat_allowed = (
        (curve >= lower[INTERCEPT:] - 1e-12) & (curve <= upper[INTERCEPT:] + 1e-12)
    ).all()
    # Under no selection ρ plays no part, so one start for each guess of τ will do.
    _, tau2, rho, *_ = _LIMIT_STARTS.T
    one_each = (rho > 0) == (tau2 > 0)
    certain_allowed = jnp.isnan(held.gamma1) & ~_some_missing(setting) & one_each
    x = _placed(_LIMIT_STARTS, setting, lower, upper)
    lower, upper = (
        bound.at[INTERCEPT:].set(jnp.where(flat, curve, jnp.stack([CERTAIN, bound[SLOPE]])))
        for bound in (lower, upper)
    )
    wanted = jnp.where(flat, flat_allowed, certain_allowed) & (problem.effort != Effort.SKIP)
    wanted &= flat | (tau2 > 0) | ~far_from_zero
    box = jnp.broadcast_to(lower, x.shape), jnp.broadcast_to(upper, x.shape)
    return Starts(x, *box, wanted, jnp.ones(len(x), bool))


def _some_missing(setting: CopasSetting) -> Array:
    return setting.held_counts.some_missing(setting.frame.n)


def _with_slopes(plan: Starts, problem: Problem, frame: Frame) -> Starts:
    """Put the slopes' variables first. Cold starts leave them at least squares."""
    warm = jnp.roll(jnp.nan_to_num(mean_variables(split(NAMES, problem.warm).means, frame)), -1)
    free = jnp.isnan(split(NAMES, problem.held).slopes)
    reach = jnp.tile(jnp.where(free, jnp.inf, 0), (len(plan.x), 1))
    lower, upper = jnp.hstack([-reach, plan.lower]), jnp.hstack([reach, plan.upper])
    x = jnp.hstack([jnp.zeros_like(reach), plan.x]).at[0, : len(warm)].set(warm)
    return Starts(jnp.clip(x, lower, upper), lower, upper, plan.wanted, plan.leads)


def starts(problem: Problem, setting: CopasSetting, penalised: bool) -> Starts:
    """The starts of one problem."""
    # The shortcuts were measured on ℓ alone, without moderators.
    plan = _without_slopes(problem, setting, every=penalised or bool(setting.frame.slopes))
    if setting.u is None and not penalised:
        # If only ρ = 0 is held, no curve beats no selection.
        uncorrelated = (setting.held.rho == 0) & ((~jnp.isnan(problem.held)).sum() == 1)
        uncorrelated &= ~_some_missing(setting)
        unselected = plan.lower[:, INTERCEPT] >= CERTAIN
        plan = plan._replace(wanted=plan.wanted & (unselected | ~uncorrelated))
    return _with_slopes(plan, problem, setting.frame) if setting.frame.slopes else plan


def _without_slopes(problem: Problem, setting: CopasSetting, every: bool) -> Starts:
    """With `every`, no start is skipped or given up early."""
    fixed_curve = setting.u is not None
    least, level = _levels(problem, setting)
    lower, upper = cpu_barrier(_box(problem, setting, least))
    warm = to_coordinates(papers_parameters(problem.warm).gamma, setting)
    if fixed_curve:
        # A curve that selects nothing leaves ρ missing.
        warm = warm.at[RHO].set(jnp.nan_to_num(warm[RHO]))
    table = (
        FIXED_CURVE_STARTS if fixed_curve else np.vstack([FREE_CURVE_STARTS, CONDITIONAL_STARTS])
    )
    x = jnp.clip(jnp.vstack([warm, _placed(table, setting, lower, upper)]), lower, upper)
    cold = np.arange(len(x)) > 0
    has_warm = ~jnp.isnan(warm[RHO] + warm[THETA]) & (problem.effort != Effort.SKIP)
    wanted = jnp.where(cold, problem.effort == Effort.ALL, has_warm)
    box = (jnp.broadcast_to(lower, x.shape), jnp.broadcast_to(upper, x.shape))
    index, far_from_zero = jnp.arange(len(x)), setting.frame.plainly_heterogeneous & (not every)
    if fixed_curve:
        wanted &= (index <= 3) | ~far_from_zero
        x, lower, upper = (each[:, :INTERCEPT] for each in (x, *box))
        return Starts(x, lower, upper, wanted, (index <= 1) | every)
    # With τ, N or α held, the starts at τ = 0 are still needed for their curves.
    far_from_zero &= jnp.isnan(setting.held.tau) & jnp.isnan(setting.held.N)
    far_from_zero &= ~_some_missing(setting)
    wanted &= np.append(True, table[:, 1] > 0) | ~far_from_zero
    wanted &= (index <= len(FREE_CURVE_STARTS)) | problem.conditional
    wanted &= (lower <= upper).all() & (setting.held.alpha != 1)
    x = jnp.clip(_through_alpha(x, jnp.asarray(cold), level, setting, lower, upper), lower, upper)
    climbs = Starts(x, *box, wanted, (index <= _LEADERS) | every)
    limits = _limits(problem, setting, level, lower, upper, far_from_zero)
    return Starts(*(jnp.concatenate(pair) for pair in zip(climbs, limits, strict=True)))
