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

from jaxcopas.data.checks import normal_quantile, one_of
from jaxcopas.data.errors import InputError
from jaxcopas.effects.base import Effects
from jaxcopas.inference import calibration as rules
from jaxcopas.inference.intervals import (
    MAX_ROUNDS,
    Ends,
    choose,
    height_at,
    next_trial,
    reaches_further,
    start_ends,
)
from jaxcopas.inference.options import Curve, Options, ValuesByName
from jaxcopas.inference.ranges import Range, interval_names, rough_errors
from jaxcopas.likelihood.outcomes import Sampling
from jaxcopas.likelihood.parameters import COUNTS, parameter_names
from jaxcopas.likelihood.studies import pure_sample
from jaxcopas.methods.posing import is_traced, is_usable, posed
from jaxcopas.models.base import Model
from jaxcopas.models.recipe import Recipe
from jaxcopas.search.peaks import Climbs, chosen
from jaxcopas.search.penalty import Penalty, PenaltyFunction
from jaxcopas.search.problem import Effort, Peak, Problem, Region
from jaxcopas.solve.step import CONVERGED
from jaxcopas.solve.tails import f_from_chi2
from jaxcopas.solve.types import Solver

Tree = TypeVar("Tree")

# An end whose √deviance is further than this from the cut lies at a jump, and is no root.
_OFF_THE_CUT = 1e-3
# The places of the two likelihoods in a pair.
_OWN, _OTHER = range(2)
# The places of the first stages. The walks follow, and then one climb at each end.
_FIT, _SURVEY = range(2)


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
    question = _Question(recipe, options.slopes, method, frozenset(options.hold), name, calibration)
    return _interval(question, problem, options.penalty, critical)


class _Question(NamedTuple):
    """All that a compiled interval depends on, but for the shapes."""

    recipe: Recipe
    slopes: tuple[str, ...]
    method: str
    held: frozenset[str]
    name: str
    calibration: str


def _entry(tree: Tree, index: int | Array) -> Tree:
    return jax.tree.map(itemgetter(index), tree)


def _best(climbs: Climbs) -> Peak[Array]:
    """The highest peak of each of some problems."""
    return chosen(climbs.peaks, climbs.best)


@dataclass(frozen=True, eq=False)
class _Profile:
    """One parameter's profile likelihood. The shared formulas see a block of one data set."""

    question: _Question
    problem: Problem
    penalty: Penalty | None
    critical: Array

    @cached_property
    def options(self) -> Options:
        recipe, slopes, method, held, *_ = self.question
        hold = dict.fromkeys(held, np.full(1, np.nan))
        return Options(recipe.model, Region(), slopes, method, hold, penalty=self.penalty)

    @property
    def column(self) -> int:
        return self.options.names.index(self.question.name)

    @property
    def uses_both(self) -> bool:
        return rules.uses_both(self.options, [self.question.name], self.question.calibration)

    @cached_property
    def climbs(self) -> Callable[[Problem], Climbs]:
        """Of some `problems`. With jit, asking for its shapes does not trace it a second time."""
        return jax.jit(jax.vmap(self.question.recipe.search(self.penalty).climbs))

    def _block(self) -> tuple[tuple[Array, Array, Array], Array]:
        y, se, mask, x = self.problem[:4]
        x = jnp.empty((len(y), 0)) if x is None else x
        return (y[None], se[None], mask[None]), x[None]

    def extent(self) -> Range[Array]:
        options, name, sizes = self.options, self.question.name, self.problem.mask.sum()[None]
        errors = rough_errors(options, name, *self._block())
        return Range(options, name, self.problem.region, sizes, errors)

    def cuts(self, fit: Peak[Array]) -> Array:
        """√(twice the drop) at the ends, shape (likelihoods, sides), given the fit's own peak."""
        critical = self.critical[self.problem.mask.sum()]
        if self.question.calibration == "chi2":
            return jnp.full((2, 2), jnp.sqrt(critical))
        studies = rules.balance(
            *self._block(), fit.parameters[None, self.options.names.index("tau")]
        )
        allowance = partial(rules.allowance, self.options, [self.question.name], studies)
        both = [[allowance(own, above)[0] for above in (False, True)] for own in (True, False)]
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
            conditional=copies.conditional ^ (likelihood == _OTHER),
            held=copies.held if value is None else copies.held.at[:, self.column].set(value),
            warm=jnp.full(copies.held.shape, warm, float),
            effort=jnp.full(count, effort, int),
            slack=jnp.full(count, slack, float),
            enough=jnp.full(count, enough, float),
        )


class _Task(NamedTuple):
    """Two problems to solve once, or two ends to walk to. The other part is idle."""

    problems: Problem
    likelihood: Array
    ends: Ends[Array]


class _Outcome(NamedTuple):
    """The latest climbs of a task's two problems or ends, and whether a model was undefined."""

    climbs: Climbs
    ends: Ends[Array]
    undefined: Array


_Stage: TypeAlias = Callable[[list[_Outcome]], _Task]


def _zeros(function: Callable[..., Tree], *arguments: object) -> Tree:
    """Of the shapes that the function would return."""
    shapes = jax.eval_shape(function, *arguments)
    return jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), shapes)


def _in_turn(profile: _Profile, stages: Sequence[_Stage], blank: _Outcome) -> list[_Outcome]:
    """Do the task that each stage makes from the outcomes before it.

    Every call of the search in the text of a program is compiled anew, so here is the only one.
    """
    extent = profile.extent()

    def perform(task: _Task) -> _Outcome:
        def unfinished(state: tuple[Array, _Outcome]) -> Array:
            rounds, outcome = state
            return (rounds == 0) | (~outcome.ends.walk.done.all() & (rounds < MAX_ROUNDS))

        def one_round(state: tuple[Array, _Outcome]) -> tuple[Array, _Outcome]:
            rounds, (before, ends, undefined) = state
            done, (sought, trial) = ends.walk.done, next_trial(extent, ends)
            # Under vmap the rounds go on for the slowest data set, and the rest must cost nothing.
            once = jnp.where(rounds == 0, task.problems.effort, Effort.SKIP)
            step = profile.problems(task.likelihood, **trial._asdict())
            problems = choose(done, task.problems._replace(effort=once), step)
            climbs = choose(problems.effort == Effort.SKIP, before, profile.climbs(problems))
            peak = _best(climbs)
            ends = choose(done, ends, sought.after(trial.value, peak))
            return rounds + 1, _Outcome(climbs, ends, undefined | jnp.isposinf(peak.loglik).any())

        start = jnp.zeros((), int), blank._replace(ends=task.ends)
        return lax.while_loop(unfinished, one_round, start)[1]

    def turn(number: Array, outcomes: list[_Outcome]) -> list[_Outcome]:
        outcome = perform(lax.switch(number, stages, outcomes))
        return [choose(number == place, outcome, old) for place, old in enumerate(outcomes)]

    return lax.fori_loop(0, len(stages), turn, [blank] * len(stages))


class _Located(NamedTuple):
    """`maxima` has an entry for each likelihood, and the next three for each end."""

    maxima: Climbs
    likelihood: Array
    ends: Ends[Array]
    at_ends: Climbs
    usable: Array

    @property
    def values(self) -> Array:
        return jnp.where(self.usable, self.ends.found[:, 0], jnp.nan)


def _locate(profile: _Profile) -> _Located:
    """The fit, both likelihoods' peaks, a walk on each likelihood, and the peak at each end."""
    options, name, extent = profile.options, profile.question.name, profile.extent()
    pair, nowhere = jnp.array([_OWN, _OTHER]), jnp.full((2, 1), jnp.nan, float)
    no_climbs = _zeros(profile.climbs, profile.problems(pair))
    no_ends = _zeros(
        partial(start_ends, extent), _entry(no_climbs.peaks, pair[:1]), nowhere, nowhere
    )

    def only(wanted: Array, ends: Ends[Array]) -> Ends[Array]:
        return replace(ends, walk=replace(ends.walk, done=ends.walk.done | ~wanted))

    def once(problems: Problem) -> _Task:
        return _Task(problems, pair, only(jnp.array(False), no_ends))

    def fit_of(outcomes: list[_Outcome]) -> tuple[Peak[Array], Array]:
        peak = _entry(_best(outcomes[_FIT].climbs), _OWN)
        usable = is_usable(options.model, profile.problem, peak)
        if name == "alpha" and not options.offers("alpha at equal se"):
            usable &= ~rules.equal_errors(profile.problem.se, profile.problem.mask)
        return peak, usable

    def fit(outcomes: list[_Outcome]) -> _Task:
        return once(profile.problems(pair, effort=jnp.array([Effort.ALL, Effort.SKIP])))

    def survey(outcomes: list[_Outcome]) -> _Task:
        peak, usable = fit_of(outcomes)
        effort = jnp.where(usable & jnp.array([True, profile.uses_both]), Effort.ALL, Effort.SKIP)
        slack = profile.cuts(peak).max(axis=1) ** 2 / 2
        return once(profile.problems(pair, warm=peak.parameters, effort=effort, slack=slack))

    def walk(likelihood: int, outcomes: list[_Outcome]) -> _Task:
        (peak, usable), known = fit_of(outcomes), nowhere
        if likelihood == _OWN and profile.uses_both:
            known = outcomes[-3].ends.found
        peaks = _entry(outcomes[_SURVEY].climbs.peaks, pair[likelihood, None])
        ends = start_ends(extent, peaks, profile.cuts(peak)[likelihood, :, None], known)
        idle = profile.problems(pair, effort=Effort.SKIP)
        return _Task(idle, pair[np.full(2, likelihood)], only(usable, ends))

    def decided(outcomes: list[_Outcome]) -> tuple[Array, Climbs, Ends[Array]]:
        own = outcomes[-2]
        if not profile.uses_both:
            return jnp.full(2, _OWN, int), own.climbs, own.ends
        other = outcomes[-3]
        by_own = reaches_further(own.ends.found, other.ends.found)[:, 0]
        climbs, ends = choose(by_own, (own.climbs, own.ends), (other.climbs, other.ends))
        return jnp.where(by_own, _OWN, _OTHER), climbs, ends

    def settle(outcomes: list[_Outcome]) -> _Task:
        # The last climbs were the full search just beyond each end, so theirs is the right ridge.
        # But a curve that gives one N or α may be unable to give its neighbour.
        likelihood, beyond, ends = decided(outcomes)
        value, effort = ends.found[:, 0], Effort.WARM
        if name in COUNTS and not options.fixed_curve:
            effort = Effort.ALL
        efforts = jnp.where(ends.walk.at_limit | jnp.isnan(value), Effort.SKIP, effort)
        return once(profile.problems(likelihood, value, _best(beyond).parameters, efforts))

    walks = [partial(walk, each) for each in ((_OTHER, _OWN) if profile.uses_both else (_OWN,))]
    blank = _Outcome(no_climbs, no_ends, jnp.array(False))
    outcomes = _in_turn(profile, [fit, survey, *walks, settle], blank)
    likelihood, _, ends = decided(outcomes)
    usable = fit_of(outcomes)[1] & ~jnp.array([each.undefined for each in outcomes]).any()
    return _Located(outcomes[_SURVEY].climbs, likelihood, ends, outcomes[-1].climbs, usable)


def _moving(profile: _Profile, located: _Located) -> Array:
    """The located ends, differentiable in the problem and the penalty."""
    maxima, likelihood, ends, at_ends, _ = located
    smoothed = jax.jit(jax.vmap(profile.question.recipe.search(profile.penalty).smoothed))
    values, at_limit = located.values, ends.walk.at_limit

    # The maximum that each end is measured from, and last the fit's own, which sets the cuts.
    wanted = jnp.append(likelihood, _OWN)
    tops = smoothed(profile.problems(wanted), _entry(maxima, wanted))
    cuts = profile.cuts(_entry(tops, -1))[likelihood, np.arange(2)]
    extent = profile.extent()
    estimates = extent.values(tops.parameters)
    limits = jnp.stack([extent.limits(estimates[side, None])[side, 0] for side in range(2)])

    # At a limit ℓ need have no derivative, so there the maximum stands in for the peak at the end.
    climbs = choose(at_limit, _entry(maxima, likelihood), at_ends)
    peak = _best(climbs)
    is_root = abs(height_at(peak.loglik, ends.top, ends.cut)) < _OFF_THE_CUT
    is_root &= (peak.error <= CONVERGED) & (tops.error[:2] <= CONVERGED)
    # Where there is no derivative, every input must get NaN, even one that ℓ does not read.
    inputs = jax.tree.leaves((profile.problem, profile.penalty))
    undefined = jnp.where(~jnp.isnan(values) & (at_limit | is_root), 0, jnp.nan)
    undefined *= sum(each.sum() for each in inputs if jnp.issubdtype(each.dtype, jnp.floating))

    def equation(values: Array) -> Array:
        held = profile.problems(likelihood, jnp.where(at_limit, jnp.nan, values))
        above_cut = smoothed(held, climbs).loglik - (tops.loglik[:2] - cuts**2 / 2)
        return jnp.where(at_limit, values - limits, above_cut) + undefined

    return lax.custom_root(
        equation, values, lambda _, found: found, lambda slope, b: b / slope(jnp.ones(2))
    )


_Inputs: TypeAlias = tuple[Problem, Penalty | None, Array]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _ends(question: _Question, inputs: _Inputs, located: _Located) -> Array:
    """Equal to `_moving`, which is slow to trace and is needed only for a derivative."""
    return located.values


@_ends.defjvp
def _ends_jvp(
    question: _Question, primals: tuple[_Inputs, _Located], tangents: tuple[_Inputs, _Located]
) -> tuple[Array, Array]:
    inputs, located = primals
    return jax.jvp(lambda at: _moving(_Profile(question, *at), located), (inputs,), tangents[:1])


@partial(jax.jit, static_argnums=0)
def _interval(
    question: _Question, problem: Problem, penalty: Penalty | None, critical: Array
) -> IntervalEnds:
    if question.name in question.held:
        model = question.recipe.model
        climbs = question.recipe.search(penalty).climbs(problem)
        usable = is_usable(model, problem, _entry(climbs.peaks, climbs.best))
        value = problem.held[parameter_names(model.names, question.slopes).index(question.name)]
        value *= jnp.where(usable, 1, jnp.nan)
        return IntervalEnds(value, value)
    inputs = problem, penalty, critical
    located = _locate(_Profile(question, *lax.stop_gradient(inputs)))
    return IntervalEnds(*_ends(question, inputs, located))
