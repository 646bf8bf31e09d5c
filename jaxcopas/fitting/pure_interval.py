"""`interval`: the profile-likelihood interval as a pure, differentiable function.

The ends are first located without derivatives, by the steps that `confint` takes. Each is then a
root of ℓ_profile(end) = ℓ_max − cut²/2, and the implicit function theorem says how it moves.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import itemgetter
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxcopas.data.arrays import is_traced
from jaxcopas.data.checks import normal_quantile, one_of
from jaxcopas.data.errors import InputError
from jaxcopas.data.known import Total
from jaxcopas.data.region import Region
from jaxcopas.effects.base import Effects
from jaxcopas.fitting import calibration as rules
from jaxcopas.fitting.calibration import f_from_chi2
from jaxcopas.fitting.estimate import build_problem, by_method, is_usable, knows_total
from jaxcopas.fitting.intervals import (
    MAX_ROUNDS,
    Ends,
    Range,
    height_at,
    interval_names,
    next_trial,
    reaches_further,
    rough_errors,
    start_ends,
)
from jaxcopas.fitting.model_checks import check_if_known
from jaxcopas.fitting.options import Curve, Options, ValuesByName
from jaxcopas.fitting.search import SearchSettings
from jaxcopas.likelihood.nan_derivatives import moves_or_nan, with_nan_derivatives
from jaxcopas.likelihood.outcomes import Sampling
from jaxcopas.likelihood.parameters import COUNTS, parameter_names
from jaxcopas.models.base import Model
from jaxcopas.optimize.newton import CONVERGED
from jaxcopas.optimize.penalty import Penalty, PenaltyFunction
from jaxcopas.optimize.problem import Effort, Optimum, Problem, Solver
from jaxcopas.optimize.search import LocalOptima, chosen
from jaxcopas.runtime.identity import Passed
from jaxcopas.runtime.sharding import on_automatic_mesh, varying_like
from jaxcopas.runtime.trees import choose
from jaxcopas.runtime.vmapping import for_one_problem

Tree = TypeVar("Tree")

# The places of the two likelihoods in a pair.
PRIMARY, OTHER = range(2)


class Question(NamedTuple):
    """All that a compiled interval depends on, but for the shapes."""

    settings: SearchSettings
    slopes: tuple[str, ...]
    method: str
    held: frozenset[str]
    name: str
    calibration: str


def entry(tree: Tree, index: int | Array) -> Tree:
    return jax.tree.map(itemgetter(index), tree)


def best_optima(runs: LocalOptima) -> Optimum[Array]:
    """The highest maximum of each of some problems."""
    return chosen(runs.by_start, runs.best)


@dataclass(frozen=True, eq=False)
class TracedProfile:
    """One parameter's profile likelihood. The shared formulas see a block of one data set."""

    question: Question
    problem: Problem
    penalty: Penalty | None
    critical: Array

    @cached_property
    def options(self) -> Options:
        settings, slopes, method, held, *_ = self.question
        hold = dict.fromkeys(held, np.full(1, np.nan))
        return Options(settings.model, Region(), slopes, method, hold, penalty=self.penalty)

    @property
    def column(self) -> int:
        return self.options.names.index(self.question.name)

    @property
    def uses_both(self) -> bool:
        return rules.uses_both(self.options, [self.question.name], self.question.calibration)

    @cached_property
    def local_optima(self) -> Callable[[Problem], LocalOptima]:
        """Of some `problems`. With jit, asking for its shapes does not trace it a second time."""
        return jax.jit(jax.vmap(self.question.settings.search(self.penalty).local_optima))

    def _block(self) -> tuple[tuple[Array, Array, Array], Array]:
        y, se, mask, x = self.problem[:4]
        x = jnp.empty((len(y), 0)) if x is None else x
        return (y[None], se[None], mask[None]), x[None]

    def extent(self) -> Range[Array]:
        options, name, sizes = self.options, self.question.name, self.problem.mask.sum()[None]
        errors = rough_errors(options, name, *self._block())
        total = self.problem.known.total
        totals = None if total is None else total[None]
        return Range(options, name, self.problem.region, sizes, errors, totals)

    def cuts(self, fit: Optimum[Array]) -> Array:
        """√(twice the drop) at the ends, shape (likelihoods, sides), given the fit's maximum."""
        critical = self.critical[self.problem.mask.sum()]
        if self.question.calibration == "chi2":
            return jnp.full((2, 2), jnp.sqrt(critical))
        studies = rules.balance(
            *self._block(), fit.parameters[None, self.options.names.index("tau")]
        )
        held = dict(zip(self.options.names, self.problem.held[:, None], strict=True))
        allowance = partial(rules.allowance, self.options, [self.question.name], studies, held)
        known = knows_total(self.problem)[None]
        both = [
            [allowance(primary, above, known)[0] for above in (False, True)]
            for primary in (True, False)
        ]
        return jnp.sqrt(jnp.array(both) * critical)

    def problems(
        self,
        likelihood: Array,
        value: Array | None = None,
        warm: Array | float = jnp.nan,
        effort: Array | int = Effort.ALL,
        slack: Array | float = 0.0,
        enough: Array | float = jnp.inf,
    ) -> Problem:
        """One for each entry of `likelihood`, with the parameter held at any `value`."""
        count = len(likelihood)
        copies = jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), self.problem)
        return copies._replace(
            conditional=copies.conditional ^ (likelihood == OTHER),
            held=copies.held if value is None else copies.held.at[:, self.column].set(value),
            warm=jnp.full(copies.held.shape, warm, float),
            effort=jnp.full(count, effort, int),
            slack=jnp.full(count, slack, float),
            enough=jnp.full(count, enough, float),
        )


# The places of the stages. The other likelihood has a walk only if the rule uses it.
_FIT, _SURVEY, _OTHER_WALK, _PRIMARY_WALK, _SETTLE = 0, 1, -3, -2, -1


class _Task(NamedTuple):
    """Two problems to solve once, or two ends to walk to. The other part is idle."""

    problems: Problem
    likelihood: Array
    ends: Ends[Array]


class _TaskResult(NamedTuple):
    """The latest runs of a task's two problems or ends, and whether a model was undefined."""

    runs: LocalOptima
    ends: Ends[Array]
    undefined: Array


_Stage: TypeAlias = Callable[[list[_TaskResult]], _Task]


def _zeros(function: Callable[..., Tree], *arguments: object) -> Tree:
    """Of the shapes that the function would return."""
    shapes = jax.eval_shape(function, *arguments)
    return jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), shapes)


def _in_turn(
    profile: TracedProfile, stages: Sequence[_Stage], blank: _TaskResult
) -> list[_TaskResult]:
    """Do the task that each stage makes from the outcomes before it.

    XLA compiles a copy of the search for each place that calls it, so all stages share one call.
    """
    extent = profile.extent()

    def perform(task: _Task) -> _TaskResult:
        def unfinished(state: tuple[Array, _TaskResult]) -> Array:
            rounds, outcome = state
            return (rounds == 0) | (~outcome.ends.walk.done.all() & (rounds < MAX_ROUNDS))

        def one_round(state: tuple[Array, _TaskResult]) -> tuple[Array, _TaskResult]:
            rounds, (before, ends, undefined) = state
            done, (sought, trial) = ends.walk.done, next_trial(extent, ends)
            # Under vmap the rounds go on for the slowest data set, and the rest must cost nothing.
            once = jnp.where(rounds == 0, task.problems.effort, Effort.SKIP)
            step = profile.problems(task.likelihood, **trial._asdict())
            problems = choose(done, task.problems._replace(effort=once), step)
            runs = choose(problems.effort == Effort.SKIP, before, profile.local_optima(problems))
            optimum = best_optima(runs)
            ends = choose(done, ends, sought.after(trial.value, optimum))
            return rounds + 1, _TaskResult(
                runs, ends, undefined | jnp.isposinf(optimum.loglik).any()
            )

        start = jnp.zeros((), int), blank._replace(ends=task.ends)
        return lax.while_loop(unfinished, one_round, start)[1]

    def turn(number: Array, outcomes: list[_TaskResult]) -> list[_TaskResult]:
        outcome = perform(lax.switch(number, stages, outcomes))
        return [choose(number == place, outcome, old) for place, old in enumerate(outcomes)]

    return lax.fori_loop(0, len(stages), turn, [blank] * len(stages))


class Located(NamedTuple):
    """`maxima` has an entry for each likelihood, and the next three for each end."""

    maxima: LocalOptima
    likelihood: Array
    ends: Ends[Array]
    at_ends: LocalOptima
    usable: Array

    @property
    def values(self) -> Array:
        return jnp.where(self.usable, self.ends.found[:, 0], jnp.nan)


def locate(profile: TracedProfile) -> Located:
    """The fit, both likelihoods' maxima, a walk on each likelihood, and the maximum at each end."""
    options, name, extent = profile.options, profile.question.name, profile.extent()
    pair, nowhere = jnp.array([PRIMARY, OTHER]), jnp.full((2, 1), jnp.nan, float)
    no_runs = _zeros(profile.local_optima, profile.problems(pair))
    no_ends = _zeros(
        partial(start_ends, extent), entry(no_runs.by_start, pair[:1]), nowhere, nowhere
    )

    def only(wanted: Array, ends: Ends[Array]) -> Ends[Array]:
        return replace(ends, walk=replace(ends.walk, done=ends.walk.done | ~wanted))

    def once(problems: Problem) -> _Task:
        return _Task(problems, pair, only(jnp.array(False), no_ends))

    def fit_of(outcomes: list[_TaskResult]) -> tuple[Optimum[Array], Array]:
        optimum = entry(best_optima(outcomes[_FIT].runs), PRIMARY)
        usable = is_usable(options.model, profile.problem, optimum)
        if name == "alpha" and not options.is_plain_copas:
            usable &= ~rules.equal_errors(profile.problem.se, profile.problem.mask)
        return optimum, usable

    def fit(outcomes: list[_TaskResult]) -> _Task:
        return once(profile.problems(pair, effort=jnp.array([Effort.ALL, Effort.SKIP])))

    def survey(outcomes: list[_TaskResult]) -> _Task:
        optimum, usable = fit_of(outcomes)
        effort = jnp.where(usable & jnp.array([True, profile.uses_both]), Effort.ALL, Effort.SKIP)
        slack = profile.cuts(optimum).max(axis=1) ** 2 / 2
        return once(profile.problems(pair, warm=optimum.parameters, effort=effort, slack=slack))

    def walk(likelihood: int, outcomes: list[_TaskResult]) -> _Task:
        (optimum, usable), known = fit_of(outcomes), nowhere
        if likelihood == PRIMARY and profile.uses_both:
            known = outcomes[_OTHER_WALK].ends.found
        optima = entry(outcomes[_SURVEY].runs.by_start, pair[likelihood, None])
        ends = start_ends(extent, optima, profile.cuts(optimum)[likelihood, :, None], known)
        idle = profile.problems(pair, effort=Effort.SKIP)
        return _Task(idle, pair[np.full(2, likelihood)], only(usable, ends))

    def decided(outcomes: list[_TaskResult]) -> tuple[Array, LocalOptima, Ends[Array]]:
        primary = outcomes[_PRIMARY_WALK]
        if not profile.uses_both:
            return jnp.full(2, PRIMARY, int), primary.runs, primary.ends
        other = outcomes[_OTHER_WALK]
        by_primary = reaches_further(primary.ends.found, other.ends.found)[:, 0]
        runs, ends = choose(by_primary, (primary.runs, primary.ends), (other.runs, other.ends))
        return jnp.where(by_primary, PRIMARY, OTHER), runs, ends

    def settle(outcomes: list[_TaskResult]) -> _Task:
        # A walk ends with a full search just beyond each end, whose maximum is a good warm start.
        # N and α still need every start, as a free curve there may not reach the value at the end.
        likelihood, beyond, ends = decided(outcomes)
        value, effort = ends.found[:, 0], Effort.WARM
        if name in COUNTS and not options.fixed_curve:
            effort = Effort.ALL
        efforts = jnp.where(ends.walk.at_limit | jnp.isnan(value), Effort.SKIP, effort)
        return once(profile.problems(likelihood, value, best_optima(beyond).parameters, efforts))

    walks = [
        partial(walk, each) for each in ((OTHER, PRIMARY) if profile.uses_both else (PRIMARY,))
    ]
    blank = _TaskResult(no_runs, no_ends, jnp.array(False))
    outcomes = _in_turn(profile, [fit, survey, *walks, settle], blank)
    likelihood, _, ends = decided(outcomes)
    usable = fit_of(outcomes)[1] & ~jnp.array([each.undefined for each in outcomes]).any()
    return Located(outcomes[_SURVEY].runs, likelihood, ends, outcomes[_SETTLE].runs, usable)


# An end whose √deviance is further than this from the cut lies at a jump, and is no root.
_OFF_THE_CUT = 1e-3


def moving(profile: TracedProfile, located: Located) -> tuple[Array, Array]:
    """The located ends, differentiable in the problem and the penalty, and which are not."""
    maxima, likelihood, ends, at_ends, _ = located
    smoothed = jax.jit(jax.vmap(profile.question.settings.search(profile.penalty).smoothed))
    values, at_limit = located.values, ends.walk.at_limit

    # The maximum that each end is measured from, and last the fit's primary, which sets the cuts.
    wanted = jnp.append(likelihood, PRIMARY)
    tops = smoothed(profile.problems(wanted), entry(maxima, wanted))
    cuts = profile.cuts(entry(tops, -1))[likelihood, np.arange(2)]
    extent = profile.extent()
    estimates = extent.values(tops.parameters)
    limits = jnp.stack([extent.limits(estimates[side, None])[side, 0] for side in range(2)])

    optimum = best_optima(at_ends)
    is_root = abs(height_at(optimum.loglik, ends.top, ends.cut)) < _OFF_THE_CUT
    is_root &= (optimum.error <= CONVERGED) & (tops.error[:2] <= CONVERGED)
    undefined = jnp.isnan(values) | ~(at_limit | is_root)
    # Where ℓ need have no derivative, the maximum stands in for the maximum at the end.
    idle = at_limit | undefined
    runs = choose(idle, entry(maxima, likelihood), at_ends)

    def equation(values: Array) -> Array:
        held = profile.problems(likelihood, jnp.where(idle, jnp.nan, values))
        above_cut = smoothed(held, runs).loglik - (tops.loglik[:2] - cuts**2 / 2)
        return jnp.where(idle, values - limits, above_cut)

    root = lax.custom_root(
        equation, values, lambda _, found: found, lambda slope, b: b / slope(jnp.ones_like(b))
    )
    return root, undefined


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
    N: Total | None = None,
    unpublished_se: ArrayLike | None = None,
    exempt: ArrayLike | None = None,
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
    an end on a limit of the region moves with that limit. Where two maxima tie, an end has a corner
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
    N, unpublished_se, exempt, min_probability, max_slope, max_rho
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
    settings, problem, options = build_problem(
        "interval",
        y,
        se,
        mask,
        moderators=moderators,
        N=N,
        unpublished_se=unpublished_se,
        exempt=exempt,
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
    problem = by_method(problem, options, method)
    if name not in options.hold:
        rules.require_profile(method, calibration, name)
    # The mask may be traced, so there is a critical value for every number of studies.
    sizes = np.arange(len(problem.y) + 1)
    critical = np.full(len(sizes), z * z)
    if calibration == "adjusted":
        critical = f_from_chi2(z * z, 1, rules.denominator_df(options, sizes))
    question = Question(
        settings, options.slopes, method, frozenset(options.hold), name, calibration
    )
    ends, estimates = _interval(Passed(question), problem, options.penalty, critical)
    check_if_known(settings.model, estimates, problem.se, problem.mask, problem.moderators)
    return ends


_Inputs: TypeAlias = tuple[Passed[Question], Problem, Penalty | None, Array]
_Shared: TypeAlias = tuple[Passed[Question], Penalty | None, Array]


def _profile(inputs: _Inputs) -> TracedProfile:
    return TracedProfile(inputs[0].value, *inputs[1:])


@jax.jit
def _locate(problem: Problem, shared: _Shared) -> Located:
    return locate(_profile((shared[0], problem, *shared[1:])))


def _locate_block(problems: Problem, shared: _Shared) -> Located:
    if len(problems.y) > 1:
        return jax.vmap(_locate, (0, None))(problems, shared)
    # Mapping the loops takes a second or more of tracing.
    return jax.tree.map(itemgetter(None), _locate(entry(problems, 0), shared))


@jax.custom_jvp
def _ends(inputs: _Inputs, located: Located) -> Array:
    """The ends. `moving` is slow to trace, and is needed only for a derivative."""
    return located.values


@_ends.defjvp
def _ends_jvp(
    primals: tuple[_Inputs, Located], tangents: tuple[_Inputs, Located]
) -> tuple[Array, Array]:
    inputs, located = primals
    ends, slope, undefined = jax.linearize(
        lambda at: moving(_profile(at), located), inputs, has_aux=True
    )
    return ends, moves_or_nan(slope, undefined, inputs, tangents[0])


@jax.jit
def _interval(
    passed: Passed[Question], problem: Problem, penalty: Penalty | None, critical: Array
) -> tuple[IntervalEnds, Array]:
    """And the estimates."""
    question = passed.value
    if question.name in question.held:
        model = question.settings.model
        runs = question.settings.search(penalty).local_optima(problem)
        optimum = entry(runs.by_start, runs.best)
        held = problem.held[parameter_names(model.names, question.slopes).index(question.name)]
        given = is_usable(model, problem, optimum), held, problem, penalty
        value = with_nan_derivatives(lambda at: jnp.where(at[0], at[1], jnp.nan), given)
        return IntervalEnds(value, value), optimum.parameters

    def ends(inputs: _Inputs) -> tuple[IntervalEnds, Array]:
        # On a mesh, each device walks to its own data sets' ends and waits for no other's.
        locating = for_one_problem(_locate_block, lambda count: count)
        passed, problem, penalty, critical = inputs
        located = locating(problem, (passed, penalty, critical))
        found = IntervalEnds(*_ends(varying_like(inputs, inputs), located))
        return found, best_optima(located.maxima).parameters[PRIMARY]

    return on_automatic_mesh(ends, (passed, problem, penalty, critical))
