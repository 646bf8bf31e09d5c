"""Where each run of the search begins, and the box that it stays in.

Each box of the model's region has the warm start, if that lies in it, and the model's table of cold
starts. No selection, which a run may only approach, has a box and starts of its own.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopas.likelihood.parameters import split
from jaxcopas.optimize.implicit import where_known
from jaxcopas.optimize.model import SearchModel, Setting, StartTable
from jaxcopas.optimize.multistart import Starts
from jaxcopas.optimize.newton import Bounds
from jaxcopas.optimize.objective import Objective
from jaxcopas.optimize.problem import Effort, Problem
from jaxcopas.optimize.variables import Frame, mean_variables, tau_variable
from jaxcopas.runtime.device import cpu_barrier

_LEADERS = 2
# Variables that differ by less than this are equal but for rounding.
_SAME = 1e-9


def max_shift(model: SearchModel) -> float:
    """How many SDs of the effects their mean may lie from their average."""
    return np.inf if model.fast_path else 10.0


def _distinct(rows: np.ndarray, objective: Objective) -> np.ndarray:
    """Of the rows that differ only in parameters that are fixed, the first."""
    if not objective.fixed:
        return rows
    searched = rows[:, [0, 1, *(2 + place for place in objective.moving)]]
    return rows[np.sort(np.unique(searched, axis=0, return_index=True)[1])]


def _usual_table(objective: Objective, frame: Frame, thorough: bool) -> StartTable:
    model = objective.model
    rows = _distinct(model.starts_holding(objective.fixed), objective)
    # A start at τ = 0 that differs from another in nothing else is for homogeneous studies.
    others = {(theta, *rest) for theta, tau2, *rest in rows if tau2}
    twins = np.array([not tau2 and (theta, *rest) in others for theta, tau2, *rest in rows])
    needed = ~(twins & frame.plainly_heterogeneous) | thorough
    # Without selection, only τ and the shape of the effects can have several optima.
    of_effects = ~np.isin(model.names, model.selection.names)
    shapes = np.unique(np.where(of_effects, rows[:, 2:], 0.5), axis=0)
    unselected = np.array([(0, tau2, *shape) for shape in shapes for tau2 in (2, 0)])
    leads = jnp.asarray((np.arange(len(rows)) < _LEADERS) | thorough)
    return StartTable(rows, needed, leads, unselected, jnp.ones(len(unselected), bool))


def _with_held(model: SearchModel, boxes: Bounds, setting: Setting) -> Bounds:
    """The model's boxes, one a row, in all the variables. One without a held value is empty."""
    frame, held, scope = setting.frame, setting.held, setting.scope
    pinned = where_known(model.space(scope).to_variables, scope.held)
    free, outside = jnp.isnan(scope.held), (pinned < boxes[0] - _SAME) | (pinned > boxes[1] + _SAME)
    lower, upper = (jnp.where(free, ends, pinned) for ends in boxes)
    upper = jnp.where(outside & ~free, -jnp.inf, upper)

    reach = jnp.where(jnp.isnan(held.means), max_shift(model), 0)
    x_tau = where_known(lambda tau: tau_variable((tau / frame.unit) ** 2, frame), held.tau)
    least = jnp.append(-reach, jnp.where(jnp.isnan(held.tau), 0, x_tau))
    most = jnp.append(reach, jnp.where(jnp.isnan(held.tau), jnp.inf, x_tau))
    rows = len(lower), 1
    return jnp.hstack([jnp.tile(least, rows), lower]), jnp.hstack([jnp.tile(most, rows), upper])


def _placed(model: SearchModel, rows: np.ndarray, box: Bounds, setting: Setting) -> Array:
    """The variables that these rows of a table stand for."""
    frame, sample = setting.frame, setting.sample
    shifts = np.pad(rows[:, :1], ((0, 0), (0, frame.slopes)))
    spread = tau_variable(rows[:, 1:2] * (frame.tau2_guess + 0.05), frame)
    lower, upper = (ends[frame.slopes + 2 :] for ends in box)
    z = sample.y / sample.se if sample.sampling is None else sample.sampling.z
    x_model = model.space(setting.scope).placed(rows[:, 2:], lower, upper, z)
    return jnp.hstack([shifts, *cpu_barrier((spread, x_model))])


def _in_box(x: Array, box: Bounds, wanted: Array, leads: Array | bool) -> Starts:
    lower, upper = (jnp.broadcast_to(ends, x.shape) for ends in box)
    flags = (jnp.broadcast_to(each, len(x)) for each in (wanted, leads))
    return Starts(jnp.clip(x, lower, upper), lower, upper, *flags)


def _together(*groups: Starts) -> Starts:
    return Starts(*map(jnp.concatenate, zip(*groups, strict=True)))


def _warm_start(objective: Objective, problem: Problem, box: Bounds, setting: Setting) -> Starts:
    model, frame, given = objective.model, setting.frame, split(objective.model.names, problem.warm)
    x_model = model.space(setting.scope).to_variables(given.params)
    if objective.fixed_curve:
        # A curve that selects nothing leaves the other parameters of selection without a value.
        x_model = jnp.nan_to_num(x_model)
    x_tau = tau_variable((given.tau / frame.unit) ** 2, frame)
    x = jnp.hstack([mean_variables(given.means, frame), x_tau, x_model])
    lower, upper = (ends[frame.slopes + 2 :] for ends in box)
    fixed_by_box = (lower == upper) & jnp.isnan(setting.scope.held)
    is_here = (~fixed_by_box | (jnp.abs(x_model - lower) < _SAME)).all()
    return _in_box(x[None], box, is_here & ~jnp.isnan(x).any(), leads=True)


def starts_for(objective: Objective, problem: Problem, setting: Setting, thorough: bool) -> Starts:
    """The starts of one problem. With `thorough`, none is skipped or given up early."""
    model, scope, counts = objective.model, setting.scope, setting.held_counts
    if model.fast_path:
        table = model.fast_path.start_table(setting, objective.fixed_curve, thorough)
    else:
        table = _usual_table(objective, setting.frame, thorough)
    boxes, cold = model.space(scope).boxes(), problem.effort == Effort.ALL
    groups = []
    for box in zip(*cpu_barrier(_with_held(model, boxes, setting)), strict=True):
        x = _placed(model, table.rows, box, setting)
        groups.append(_warm_start(objective, problem, box, setting))
        groups.append(_in_box(x, box, cold & table.needed, table.leads))
        if (guess := model.space(scope).extra_start()) is not None:
            groups.append(_in_box(x[:1].at[0, -len(guess) :].set(guess), box, cold, leads=True))
    starts = _together(*groups)

    all_published = counts.holds_alpha & (counts.alpha == 1)
    if not objective.fixed_curve:
        starts = starts._replace(wanted=starts.wanted & ~all_published)
    if (limit := setting.unselected) is not None:
        lower, upper = (jnp.where(jnp.isnan(limit), ends[:1], limit) for ends in boxes)
        (lower,), (upper,) = _with_held(model, (lower, upper), setting)
        x = _placed(model, table.unselected_rows, (lower, upper), setting)
        allowed = all_published | jnp.logical_not(counts.holds_alpha)
        allowed &= ~counts.some_missing(setting.frame.n)
        unselected = _in_box(x, (lower, upper), allowed & table.unselected_needed, leads=True)
        if model.fast_path:
            starts, unselected = model.fast_path.at_held_alpha(starts, unselected, setting)
        starts = _together(starts, unselected)

    usable = (starts.lower <= starts.upper).all(axis=1) & (problem.effort != Effort.SKIP)
    if objective.fixes_more_than_a_curve:
        # Values may each be within bounds and still not go together, as weights out of order.
        space = model.space(scope)
        anywhere = jnp.nan_to_num(space.to_variables(scope.held))
        usable &= ~jnp.isnan(space.from_variables(anywhere)).any()
    x, lower, upper = map(objective.in_solver_order, starts[:3])
    return Starts(x, lower, upper, starts.wanted & usable, starts.leads)
