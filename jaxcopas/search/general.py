"""The search for any selection model, with derivatives by automatic differentiation.

Parameters are (N, α, the model's own, τ, θ, the slopes). The solver's variables are those of
`Regression` for θ and the slopes, then τ's as for the Copas model, then the model's own.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcopas.likelihood.effects import log_density, total
from jaxcopas.likelihood.elementary import log
from jaxcopas.likelihood.general import real_padding, split_parameters
from jaxcopas.likelihood.loglik import present_studies
from jaxcopas.likelihood.marginal import Held, held_counts, marginal
from jaxcopas.likelihood.parameters import CERTAIN
from jaxcopas.models.base import GeneralModel
from jaxcopas.search.coordinates import Frame, coefficients, mean_variables, root, standardise
from jaxcopas.search.objective import counts_held_in
from jaxcopas.search.problem import MAX_SHIFT, Bound, Effort, Peak, Problem, Region
from jaxcopas.search.regression import times
from jaxcopas.search.starts import Starts
from jaxcopas.solve.queue import Minimum

# Stands for −∞ where no weights can give a held α, so that a climb can find its way back.
_INFEASIBLE = 1e9
# Too small a share published is no edge of a box, so it is a wall: past Σ 1/q = n/min_probability,
# ℓ loses this times the squared logarithm of the excess.
_STIFFNESS = 100.0
# Below this q, 1 − q has too few digits.
_LEAST_CHANCE = 1e-9


class Setting(NamedTuple):
    """All that stays the same while one problem is solved. `y` and `se` are in the user's units."""

    frame: Frame
    y: Array
    se: Array
    held: Array
    held_counts: Held
    conditional: Array
    region: Region


def prepare(model: GeneralModel, problem: Problem) -> Setting:
    y, se, mask = present_studies(problem.y, problem.se, problem.mask)
    held_own, _, held_means = split_parameters(model, problem.held)
    frame = standardise(y, se, mask, moderators=problem.moderators, held_means=held_means)
    y, se = real_padding(y, mask), real_padding(se, mask)
    counts = held_counts(counts_held_in(problem.held), frame.n, problem.conditional)
    return Setting(frame, y, se, held_own, counts, problem.conditional, problem.region)


def _split(model: GeneralModel, x: Array) -> tuple[Array, Array, Array]:
    tau = len(x) - len(model.names) - 1
    return x[:tau], x[tau], x[tau + 1 :]


def _loglik(model: GeneralModel, exact: bool, x: Array, setting: Setting) -> tuple[Array, Array]:
    """ℓ in standard units, and (how far it is past the wall, N, α).

    Unless `exact`, h1 + h3 enters as its quadratic in the chances of going unpublished. That
    has the same first two derivatives, and spares differentiating the root finder.
    """
    frame, (x_mean, x_tau, x_own) = setting.frame, _split(model, x)
    assert frame.regression is not None
    shift = frame.theta_step * times(frame.regression.basis, x_mean)
    tau2 = frame.tau2_knee * jnp.expm1(x_tau)
    own = model.parameters(x_own, setting.held, setting.region)
    mean = frame.regression.fitted + frame.unit * shift
    effects = setting.se, mean, frame.unit**2 * tau2
    selection = model.log_probability(own, setting.y, *effects)
    value = total(selection + log_density(shift, tau2, frame.y, frame.se), frame.mask)

    miss = jnp.where(frame.mask, model.miss(own, *effects), 0)
    centre = miss if exact else lax.stop_gradient(miss)
    part = marginal(centre, frame.mask, setting.held_counts, setting.conditional)
    value += part.value
    if not exact:
        move = part.first * (miss - centre)
        value += (move + 0.5 * move * move).sum()
        value += 0.5 * part.coupling * (part.cross * (miss - centre)).sum() ** 2
    stands_for = total(1 / (1 - miss), frame.mask) / frame.n
    excess = jnp.maximum(log(stands_for * setting.region.min_probability), 0)
    value = jnp.where(miss.max() < 1 - _LEAST_CHANCE, value - _STIFFNESS * excess**2, -jnp.inf)

    held = setting.held_counts
    gap = miss.sum() / frame.n - (1 - jnp.where(held.holds_alpha, held.alpha, 1))
    astray = held.holds_alpha & jnp.isneginf(part.value)
    return jnp.where(astray, -_INFEASIBLE - 1e6 * gap**2, value), jnp.stack(
        [excess, part.N, part.alpha]
    )


def objective(
    model: GeneralModel, x: Array, setting: Setting, exact: bool = False
) -> tuple[Array, Array, Any, Array]:
    """−ℓ in standard units, its gradient and Hessian, and (how far it is past the wall, N, α).

    With `exact` there is no Hessian, and the rest can be differentiated again.
    """

    def gradient(x: Array) -> tuple[Array, tuple[Any, ...]]:
        with_counts = jax.value_and_grad(partial(_loglik, model, exact), has_aux=True)
        (value, counts), first = with_counts(x, setting)
        return first, (value, first, counts)

    if exact:
        value, first, counts = gradient(x)[1]
        return -value, -first, None, counts
    second, (value, first, counts) = jax.jacfwd(gradient, has_aux=True)(x)
    return -value, -first, -second, counts


def _tau_variable(tau2: Array, frame: Frame) -> Array:
    return jnp.log1p(tau2 / frame.tau2_knee)


def _boxes(model: GeneralModel, problem: Problem, setting: Setting) -> tuple[Array, Array]:
    """One row a box, the last being no selection. A box that excludes what is held is empty."""
    frame, (own, tau, means) = setting.frame, split_parameters(model, problem.held)
    lower, upper = model.boxes(problem.region)
    if (unselected := model.unselected()) is not None:
        lower, upper = jnp.vstack([lower, unselected]), jnp.vstack([upper, unselected])
    pinned = model.variables(own, own, problem.region)
    outside = (pinned < lower - 1e-9) | (pinned > upper + 1e-9)
    lower, upper = (jnp.where(jnp.isnan(own), end, pinned) for end in (lower, upper))
    upper = jnp.where(outside & ~jnp.isnan(own), -jnp.inf, upper)

    reach, x_tau = MAX_SHIFT * jnp.isnan(means), _tau_variable((tau / frame.unit) ** 2, frame)
    least = jnp.append(-reach, jnp.where(jnp.isnan(tau), 0, x_tau))
    most = jnp.append(reach, jnp.where(jnp.isnan(tau), jnp.inf, x_tau))
    rows = len(lower), 1
    return jnp.hstack([jnp.tile(least, rows), lower]), jnp.hstack([jnp.tile(most, rows), upper])


def starts(model: GeneralModel, problem: Problem, setting: Setting) -> Starts:
    """In each box the warm start, if it lies there, and the model's cold ones."""
    frame, (lower, upper), table = setting.frame, _boxes(model, problem, setting), model.starts()
    own, tau, means = split_parameters(model, problem.warm)
    x_own = model.variables(own, setting.held, problem.region)
    x_tau = _tau_variable((tau / frame.unit) ** 2, frame)
    warm = jnp.hstack([mean_variables(means, frame), x_tau, x_own])
    size, has_limit = len(means) + 1, model.unselected() is not None

    def placed(rows: np.ndarray, low: Array, high: Array) -> Array:
        shifts = np.pad(rows[:, :1], ((0, 0), (0, size - 2)))
        spread = _tau_variable(rows[:, 1:2] * (frame.tau2_guess + 0.05), frame)
        return jnp.hstack([shifts, spread, low[size:] + rows[:, 2:] * (high - low)[size:]])

    boxes, x, wanted = [], [], []
    for box in range(len(lower) - has_limit):
        pinned = (lower[box] == upper[box])[size:] & jnp.isnan(setting.held)
        here = (~pinned | (jnp.abs(x_own - lower[box, size:]) < 1e-9)).all()
        boxes += [box] * (1 + len(table))
        x += [warm, placed(table, lower[box], upper[box])]
        wanted += [here & ~jnp.isnan(warm).any(), *[problem.effort == Effort.ALL] * len(table)]
    held = setting.held_counts
    all_published = held.holds_alpha & (held.alpha == 1)
    wanted = [each & ~all_published for each in wanted]
    if has_limit:
        # Without selection only τ can have two peaks.
        rows = np.pad([(0, 2), (0, 0)], ((0, 0), (0, len(model.names))))
        allowed = (all_published | ~held.holds_alpha) & ~(held.holds_N & (held.N > frame.n))
        boxes += [-1, -1]
        x.append(placed(rows, lower[-1], upper[-1]))
        wanted += [allowed] * 2
    lower, upper = lower[np.array(boxes)], upper[np.array(boxes)]
    usable = (lower <= upper).all(axis=1) & (problem.effort != Effort.SKIP)
    placed_starts = jnp.clip(jnp.vstack(x), lower, upper)
    return Starts(placed_starts, lower, upper, jnp.stack(wanted) & usable, jnp.ones_like(usable))


def on_plateau(model: GeneralModel, x: Array, counts: Array, setting: Setting) -> Array:
    """Whether a climb has reached N = n, from where ℓ only creeps up to no selection."""
    if (unselected := model.unselected()) is None:
        return jnp.array(False)
    limit_is_searched = ~setting.held_counts.holds_alpha & jnp.isnan(setting.held).all()
    arrived = (counts[1] <= setting.frame.n) & (_split(model, x)[2] != unselected).any()
    return limit_is_searched & arrived


def describe(
    model: GeneralModel, found: Minimum, lower: Array, upper: Array, setting: Setting
) -> Peak:
    """The end of one climb, in the user's units."""
    frame, (x_mean, x_tau, x_own) = setting.frame, _split(model, found.x)
    excess, N, alpha = found.aux
    own = model.parameters(x_own, setting.held, setting.region)
    unselected = model.unselected()
    no_selection = alpha >= 1 - 1e-12 if unselected is None else (x_own == unselected).all()

    active = model.edges(own, setting.region)
    active["min_probability"] = active.get("min_probability", False) | (excess > 0)
    active["min_N"] = (N <= frame.n) & ~setting.held_counts.holds_N
    flags = sum(jnp.where(on & ~no_selection, int(Bound[name]), 0) for name, on in active.items())
    tau_is_free = _split(model, lower)[1] < _split(model, upper)[1]
    flags += jnp.where(tau_is_free & (x_tau <= 0), int(Bound.min_tau), 0)
    flags += jnp.where((jnp.abs(x_mean) >= MAX_SHIFT).any(), int(Bound.max_shift), 0)

    # Where no selection is only a limit of the parameters, they have no value there.
    own = jnp.where((x_own >= CERTAIN).any(), jnp.nan, own)
    tau = frame.unit * root(frame.tau2_knee * jnp.expm1(x_tau))
    parameters = jnp.hstack([N, alpha, own, tau, coefficients(x_mean, frame)])
    loglik = -found.value - frame.n * jnp.log(frame.unit)
    loglik = jnp.where(found.value < _INFEASIBLE, loglik, -jnp.inf)
    return Peak(parameters, loglik, found.error, flags, no_selection, found.steps)
