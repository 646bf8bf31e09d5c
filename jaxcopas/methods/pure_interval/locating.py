"""An interval's ends, found without derivatives by the steps that `confint` takes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcopas.inference import calibration as rules
from jaxcopas.inference.intervals import (
    MAX_ROUNDS,
    Ends,
    choose,
    next_trial,
    reaches_further,
    start_ends,
)
from jaxcopas.likelihood.parameters import COUNTS
from jaxcopas.methods.posing import is_usable
from jaxcopas.methods.pure_interval.profile import (
    OTHER,
    OWN,
    TracedProfile,
    best_peaks,
    entry,
)
from jaxcopas.search.peaks import Climbs
from jaxcopas.search.problem import Effort, Peak, Problem

Tree = TypeVar("Tree")

# The places of the stages. The other likelihood has a walk only if the rule uses it.
_FIT, _SURVEY, _OTHER_WALK, _OWN_WALK, _SETTLE = 0, 1, -3, -2, -1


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


def _in_turn(profile: TracedProfile, stages: Sequence[_Stage], blank: _Outcome) -> list[_Outcome]:
    """Do the task that each stage makes from the outcomes before it.

    XLA compiles a copy of the search for each place that calls it, so all stages share one call.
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
            peak = best_peaks(climbs)
            ends = choose(done, ends, sought.after(trial.value, peak))
            return rounds + 1, _Outcome(climbs, ends, undefined | jnp.isposinf(peak.loglik).any())

        start = jnp.zeros((), int), blank._replace(ends=task.ends)
        return lax.while_loop(unfinished, one_round, start)[1]

    def turn(number: Array, outcomes: list[_Outcome]) -> list[_Outcome]:
        outcome = perform(lax.switch(number, stages, outcomes))
        return [choose(number == place, outcome, old) for place, old in enumerate(outcomes)]

    return lax.fori_loop(0, len(stages), turn, [blank] * len(stages))


class Located(NamedTuple):
    """`maxima` has an entry for each likelihood, and the next three for each end."""

    maxima: Climbs
    likelihood: Array
    ends: Ends[Array]
    at_ends: Climbs
    usable: Array

    @property
    def values(self) -> Array:
        return jnp.where(self.usable, self.ends.found[:, 0], jnp.nan)


def locate(profile: TracedProfile) -> Located:
    """The fit, both likelihoods' peaks, a walk on each likelihood, and the peak at each end."""
    options, name, extent = profile.options, profile.question.name, profile.extent()
    pair, nowhere = jnp.array([OWN, OTHER]), jnp.full((2, 1), jnp.nan, float)
    no_climbs = _zeros(profile.climbs, profile.problems(pair))
    no_ends = _zeros(
        partial(start_ends, extent), entry(no_climbs.peaks, pair[:1]), nowhere, nowhere
    )

    def only(wanted: Array, ends: Ends[Array]) -> Ends[Array]:
        return replace(ends, walk=replace(ends.walk, done=ends.walk.done | ~wanted))

    def once(problems: Problem) -> _Task:
        return _Task(problems, pair, only(jnp.array(False), no_ends))

    def fit_of(outcomes: list[_Outcome]) -> tuple[Peak[Array], Array]:
        peak = entry(best_peaks(outcomes[_FIT].climbs), OWN)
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
        if likelihood == OWN and profile.uses_both:
            known = outcomes[_OTHER_WALK].ends.found
        peaks = entry(outcomes[_SURVEY].climbs.peaks, pair[likelihood, None])
        ends = start_ends(extent, peaks, profile.cuts(peak)[likelihood, :, None], known)
        idle = profile.problems(pair, effort=Effort.SKIP)
        return _Task(idle, pair[np.full(2, likelihood)], only(usable, ends))

    def decided(outcomes: list[_Outcome]) -> tuple[Array, Climbs, Ends[Array]]:
        own = outcomes[_OWN_WALK]
        if not profile.uses_both:
            return jnp.full(2, OWN, int), own.climbs, own.ends
        other = outcomes[_OTHER_WALK]
        by_own = reaches_further(own.ends.found, other.ends.found)[:, 0]
        climbs, ends = choose(by_own, (own.climbs, own.ends), (other.climbs, other.ends))
        return jnp.where(by_own, OWN, OTHER), climbs, ends

    def settle(outcomes: list[_Outcome]) -> _Task:
        # A walk ends with a full search just beyond each end, whose peak is a good warm start.
        # N and α still need every start, as a free curve there may not reach the value at the end.
        likelihood, beyond, ends = decided(outcomes)
        value, effort = ends.found[:, 0], Effort.WARM
        if name in COUNTS and not options.fixed_curve:
            effort = Effort.ALL
        efforts = jnp.where(ends.walk.at_limit | jnp.isnan(value), Effort.SKIP, effort)
        return once(profile.problems(likelihood, value, best_peaks(beyond).parameters, efforts))

    walks = [partial(walk, each) for each in ((OTHER, OWN) if profile.uses_both else (OWN,))]
    blank = _Outcome(no_climbs, no_ends, jnp.array(False))
    outcomes = _in_turn(profile, [fit, survey, *walks, settle], blank)
    likelihood, _, ends = decided(outcomes)
    usable = fit_of(outcomes)[1] & ~jnp.array([each.undefined for each in outcomes]).any()
    return Located(outcomes[_SURVEY].climbs, likelihood, ends, outcomes[_SETTLE].climbs, usable)
