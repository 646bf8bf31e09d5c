"""`interval`: its arguments, and the ends joined to their derivatives."""

from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxcopas.data.checks import normal_quantile, one_of
from jaxcopas.data.errors import InputError
from jaxcopas.data.inputs import is_traced
from jaxcopas.effects.base import Effects
from jaxcopas.inference import calibration as rules
from jaxcopas.inference.model_checks import check_if_known
from jaxcopas.inference.options import Curve, ValuesByName
from jaxcopas.inference.ranges import interval_names
from jaxcopas.likelihood.outcomes import Sampling
from jaxcopas.likelihood.parameters import parameter_names
from jaxcopas.likelihood.studies import pure_sample
from jaxcopas.methods.posing import is_usable, posed
from jaxcopas.methods.pure_interval.locating import Located, locate
from jaxcopas.methods.pure_interval.moving import moving
from jaxcopas.methods.pure_interval.profile import OWN, Question, TracedProfile, best_peaks, entry
from jaxcopas.models.base import Model
from jaxcopas.search.penalty import Penalty, PenaltyFunction
from jaxcopas.search.problem import Problem
from jaxcopas.solve.tails import f_from_chi2
from jaxcopas.solve.types import Solver
from jaxcopas.solve.undefined import moves_or_nan, with_nan_derivatives


class IntervalEnds(NamedTuple):
    """The ends of an interval, as JAX arrays. They are NaN if the data were unusable.

    Attributes
    ----------
    lower, upper
        The ends. One that could not be located is NaN.

    Examples
    --------
    >>> jc.IntervalEnds._fields
    ('lower', 'upper')
    """

    lower: Array
    upper: Array


def interval(
    y: ArrayLike | Sampling,
    se: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    name: str = "theta",
    level: float = 0.95,
    *,
    model: Model | None = None,
    effects: Effects | None = None,
    moderators: ArrayLike | None = None,
    method: str | None = None,
    selection: Curve | None = None,
    hold: ValuesByName | None = None,
    min_probability: ArrayLike | None = None,
    max_slope: ArrayLike | None = None,
    max_rho: ArrayLike | None = None,
    solver: Solver = "newton",
    penalty: PenaltyFunction | None = None,
    calibration: str = "adjusted",
) -> IntervalEnds:
    """The profile interval that `confint` gives, as a pure function for jit, vmap and grad.

    It has derivatives in all that `estimate` has. They include the change in the adjusted cut, and
    an end on a limit of the region moves with that limit. Where two peaks tie, an end has a corner
    or a jump, and the derivative is that of one side. At an end where the profile likelihood jumps
    across the cut, it is NaN.

    Parameters
    ----------
    y, se, mask
        One data set, of shape (n,). Traced data cannot be checked, so unusable data give NaN.
    name, level
        As for `Fit.confint`. Neither can be traced.
    model, effects, moderators, method, selection, hold, solver, penalty
        As for `estimate`.
    min_probability, max_slope, max_rho
        As for `estimate`.
    calibration
        "adjusted" or "chi2", as for `fit`.

    Returns
    -------
    IntervalEnds
        The pair (lower, upper). For a parameter that is held, both are its value.

    Examples
    --------
    >>> studies = jc.load_example("egger2001")
    >>> with jax.enable_x64(True):
    ...     ends = jc.interval(studies.y, studies.se, selection=(-0.7, 0.2))
    >>> np.allclose(ends, jc.fit(studies, selection=(-0.7, 0.2)).confint())
    True
    """
    for argument, value in ("name", name), ("level", level):
        if is_traced(value):
            raise InputError(
                f"{argument} cannot be traced, since it is needed before the program runs. Fix it "
                f"with functools.partial, or give jit static_argnames={argument!r}."
            )
    z = normal_quantile(level)
    recipe, problem, options = posed(
        "interval",
        pure_sample(y, se, mask, moderators),
        model=model,
        effects=effects,
        method=method,
        selection=selection,
        hold=hold,
        solver=solver,
        penalty=penalty,
        min_probability=min_probability,
        max_slope=max_slope,
        max_rho=max_rho,
    )
    one_of(name, "the parameter", interval_names(options))
    calibration = rules.calibration_of(options, calibration)
    method = rules.method_for(options, [name], calibration)
    problem = problem._replace(conditional=jnp.array(method == "conditional"))
    if name not in options.hold:
        rules.require_profile(method, calibration, name)
    # The mask may be traced, so there is a critical value for every number of studies.
    sizes = np.arange(len(problem.y) + 1)
    critical = np.full(len(sizes), z * z)
    if calibration == "adjusted":
        critical = f_from_chi2(z * z, 1, rules.denominator_df(options, sizes))
    question = Question(recipe, options.slopes, method, frozenset(options.hold), name, calibration)
    ends, estimates = _interval(question, problem, options.penalty, critical)
    check_if_known(recipe.model, estimates, problem.se, problem.mask, problem.moderators)
    return ends


_Inputs: TypeAlias = tuple[Problem, Penalty | None, Array]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _ends(question: Question, inputs: _Inputs, located: Located) -> Array:
    """The ends. `moving` is slow to trace, and is needed only for a derivative."""
    return located.values


@_ends.defjvp
def _ends_jvp(
    question: Question, primals: tuple[_Inputs, Located], tangents: tuple[_Inputs, Located]
) -> tuple[Array, Array]:
    inputs, located = primals
    ends, slope, undefined = jax.linearize(
        lambda at: moving(TracedProfile(question, *at), located), inputs, has_aux=True
    )
    return ends, moves_or_nan(slope, undefined, inputs, tangents[0])


@partial(jax.jit, static_argnums=0)
def _interval(
    question: Question, problem: Problem, penalty: Penalty | None, critical: Array
) -> tuple[IntervalEnds, Array]:
    """And the estimates."""
    if question.name in question.held:
        model = question.recipe.model
        climbs = question.recipe.search(penalty).climbs(problem)
        peak = entry(climbs.peaks, climbs.best)
        held = problem.held[parameter_names(model.names, question.slopes).index(question.name)]
        given = is_usable(model, problem, peak), held, problem, penalty
        value = with_nan_derivatives(lambda at: jnp.where(at[0], at[1], jnp.nan), given)
        return IntervalEnds(value, value), peak.parameters
    inputs = problem, penalty, critical
    located = locate(TracedProfile(question, *lax.stop_gradient(inputs)))
    ends = IntervalEnds(*_ends(question, inputs, located))
    return ends, best_peaks(located.maxima).parameters[OWN]
