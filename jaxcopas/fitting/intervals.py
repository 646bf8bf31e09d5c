"""Profile-likelihood intervals: the outermost crossing on each side, for many ends at once.

The search for an end starts from the outermost local maximum of ℓ above the cut-off. It steps
outward until ℓ falls below the cut-off, then closes in by false position, from warm starts. A warm
start follows one ridge and may miss a higher one, so a crossing is accepted only once a multistart
search just beyond it also falls below the cut-off; otherwise the steps go on from there. Any piece
of the interval that lay further out would hold a local maximum.

All but `interval_ends` works on NumPy arrays and on traced ones, so `confint` and `interval` take
the same steps.
"""

from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Generic, NamedTuple

import jax
import numpy as np

from jaxcopas.classical.least_squares import by_moments, no_moderators, regress
from jaxcopas.data.arrays import namespace
from jaxcopas.data.region import ASSUMPTIONS, Bound, Numbers, Region
from jaxcopas.fitting.engine import Engine, Fitted
from jaxcopas.fitting.options import Options
from jaxcopas.likelihood.parameters import COUNTS, split
from jaxcopas.models.part import declared
from jaxcopas.optimize.problem import Effort, Optimum, Values
from jaxcopas.runtime.trees import choose

_LIMIT_FLAGS = {
    "tau": (Bound.min_tau, 0),
    "N": (Bound.min_N, 0),
    "alpha": (Bound.min_probability, Bound.max_alpha),
}


def interval_names(options: Options) -> tuple[str, ...]:
    params = (name for name in options.model.names if name not in options.model.curve)
    return (
        "theta",
        *options.slopes,
        "tau",
        *params,
        *(() if options.model.relative_weights else ("N", "alpha")),
    )


def rough_errors(
    options: Options, name: str, block: tuple[Values, Values, Values], x: Values
) -> Values:
    """The standard error of θ or a slope, were all the studies alike and none missing."""
    (y, se, mask), xp, means = block, namespace(x), ("theta", *options.slopes)
    if options.slopes and name not in means:
        return xp.where(mask, se, np.inf).min(axis=1)
    none = no_moderators(block)
    errors = regress(block, none, by_moments(block, none)[0]).root[:, 0, 0]
    if not options.slopes:
        return errors
    row = regress((y, xp.ones_like(y), mask), x, xp.zeros(len(y))).root[:, means.index(name)]
    return errors * xp.sqrt((row**2).sum(axis=1) * mask.sum(axis=1))


@dataclass(frozen=True, eq=False)
class Range(Generic[Values]):
    """Where one parameter may lie, for data sets with these `sizes` and `rough_errors`."""

    options: Options
    name: str
    region: Region
    sizes: Values
    errors: Values
    totals: Values | None = None

    def _for_each(self, ends: tuple[Numbers, Numbers]) -> Values:
        xp = namespace(self.errors)
        return xp.stack([xp.full(len(self.sizes), end, float) for end in ends])

    def _model_limits(self) -> Values:
        return self._for_each(declared(self.options.model, self.name).limits(self.region))

    def values(self, parameters: Values) -> Values:
        """The parameter's column, with a stand-in where no selection leaves it without a value.

        The first axis is the data sets', and the last the parameters'. Any ρ would do.
        """
        xp, model = namespace(self.errors), self.options.model
        values, resting = parameters[..., self.options.names.index(self.name)].T, 0.0
        if self.name in model.names:
            resting = xp.minimum(
                declared(model, self.name).unselected or 0, self._model_limits()[1]
            )
        return xp.where(xp.isnan(values), resting, values).T

    def limits(self, estimates: Values) -> Values:
        """The lowest and highest value, shape (2, data sets)."""
        xp, options = namespace(self.errors), self.options
        if self.name in options.model.names:
            return self._model_limits()
        if self.name == "tau":
            return self._for_each((0, np.inf))
        if self.name == "N":
            return self._for_each((self.sizes, np.inf)) if self.totals is None else self.totals.T
        if self.name == "alpha":
            return self._for_each((self.region.min_probability if options.free_curve else 0, 1))
        if options.max_shift == np.inf:
            return self._for_each((-np.inf, np.inf))
        reach = options.max_shift * xp.sqrt(self.sizes) * self.errors
        return xp.stack([estimates - reach, estimates + reach])

    @property
    def limit_flags(self) -> tuple[int, int]:
        """The bound that each of `limits` stands for."""
        if self.name in self.options.model.names:
            flag = Bound[declared(self.options.model, self.name).bound]
            return flag, flag
        return _LIMIT_FLAGS.get(self.name, (Bound.max_shift, Bound.max_shift))

    def first_step(self, parameters: Values) -> Values:
        """A rough standard error, at estimates with one row a data set."""
        xp, model, n = namespace(self.errors), self.options.model, self.sizes
        at = split(model.names, parameters.T)
        if self.name == "N":
            return xp.sqrt(at.N - n + 1) * at.N / n
        if self.name == "alpha":
            return xp.full(len(n), 0.05)
        if self.name in model.names:
            twentieth = 0.05 * xp.ptp(self._model_limits(), axis=0)
            return xp.full(len(n), declared(model, self.name).rough_error or twentieth)
        return self.errors if self.options.slopes else xp.maximum(self.errors, at.tau / xp.sqrt(n))


def range_of(engine: Engine, name: str, rows: np.ndarray) -> Range[np.ndarray]:
    data, options, errors = engine.data, engine.options, np.empty(len(rows))
    for width, at in data.slab_places(rows):
        block, x = data.block(rows[at], width), data.moderator_block(rows[at], width)
        errors[at] = rough_errors(options, name, block, x)
    totals = data.totals[rows] if data.bounds_total.any() else None
    return Range(options, name, options.region_of(rows), data.sizes[rows], errors, totals)


# How far past a crossing the full search looks, as a share of its distance from the estimate.
_LOOK_BEYOND = 1e-4
# This near the cut, in height and as such a share, the crossing is guessed without trying it. The
# guess stands if the look beyond puts it within the second share; else the bracket is closed.
_NEAR, _CONFIRMED = 1e-3, 3e-5
_ROOT_TOLERANCE = 1e-7
# A look ends early only at a maximum this far above the cut, which rounding cannot undo.
_CLEARLY = 1e-6
# A step outward goes this many times as far as the last two points put the cut.
_OVERSHOOT = 1.1
# False position crawls at a jump, so after this many steps that do not halve a bracket, one does.
_PATIENCE = 4
MAX_ROUNDS = 400


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Walk(Generic[Values]):
    """The search for some roots, one entry each. Outward is up, and heights inside are negative.

    `inner` and `outer` bracket a root, and `last` is the latest position tried. `warm` holds the
    parameters at `inner`, and `flags` the bounds at the root. NaN means "none yet".
    """

    origin: Values
    limit: Values
    step: Values
    tolerance: Values
    inner: Values
    inner_height: Values
    warm: Values
    flags: Values
    outer: Values
    outer_height: Values
    crossing: Values
    last: Values
    last_height: Values
    last_inside: Values
    width: Values
    stalls: Values
    guessing: Values
    may_guess: Values
    fresh: Values
    done: Values

    def _where(self, condition: Values, **values: Values | float) -> "Walk[Values]":
        """With these fields changed where `condition` holds."""
        where, fields = namespace(condition).where, vars(self)
        changed = {name: where(condition, new, fields[name]) for name, new in values.items()}
        return replace(self, **changed)

    def start_beyond(self, known: Values) -> "Walk[Values]":
        """Take each `known` position for a crossing, if it lies further out than the start."""
        walk = self._where(known > self.inner, crossing=known)
        return replace(walk, done=self.done | (known >= self.limit))

    def _distance(self, position: Values) -> Values:
        return namespace(position).maximum(position - self.origin, 1e5 * self.tolerance)

    @property
    def looking(self) -> Values:
        """Whether the next position is a look beyond a crossing."""
        return ~namespace(self.crossing).isnan(self.crossing)

    @property
    def closing(self) -> Values:
        """Whether the next position narrows a bracket."""
        return ~namespace(self.outer).isnan(self.outer) & ~self.looking

    @property
    def at_limit(self) -> Values:
        return self.inner >= self.limit

    @property
    def root(self) -> Values:
        """The crossing or the limit, and NaN until the walk is done."""
        where = namespace(self.done).where
        return where(self.done, where(self.at_limit, self.limit, self.crossing), np.nan)

    def propose(self) -> tuple["Walk[Values]", Values]:
        """The walk with any crossings that it can now guess, and the next positions."""
        xp, inner, outer = namespace(self.inner), self.inner, self.outer
        low, high = self.inner_height, self.outer_height
        share = xp.where(xp.isfinite(high), low / (low - high), 0.5)
        guess = inner + share * (outer - inner)
        # In a narrow bracket the look beyond is no independent check, so the guess must be closer.
        reach = xp.minimum(_NEAR * self._distance(guess), (outer - inner) / 30)
        near = (abs(guess - self.last) < reach) & (abs(self.last_height) < _NEAR)
        guessing = near & ~self.looking & self.may_guess
        walk = replace(self, guessing=guessing)._where(guessing, crossing=guess)

        share = xp.where(walk.stalls < _PATIENCE, xp.clip(share, 1e-4, 1 - 1e-4), 0.5)
        between = inner + share * (outer - inner)
        outward = xp.where(walk.fresh & xp.isfinite(walk.limit), walk.limit, inner + walk.step)
        beyond = walk.crossing + _LOOK_BEYOND * walk._distance(walk.crossing)
        position = xp.where(walk.looking, beyond, xp.where(walk.closing, between, outward))
        return walk, xp.minimum(position, walk.limit)

    def _check_guesses(
        self, position: Values, height: Values, bounds: Values
    ) -> tuple["Walk[Values]", Values]:
        """Refine each guessed crossing by the look beyond it, and say which were too far off."""
        slope = (height - self.last_height) / (position - self.last)
        refined = position - height / slope
        confirmed = abs(refined - self.crossing) < _CONFIRMED * self._distance(position)
        confirmed &= height < _NEAR
        outside = self.guessing & (height > 0)
        right, wrong = outside & confirmed, outside & ~confirmed
        walk = self._where(right, crossing=refined, flags=bounds)
        walk = walk._where(wrong, crossing=np.nan, may_guess=False)
        return replace(walk, last=position, last_height=height), wrong

    def _discount(self, height: Values) -> "Walk[Values]":
        """Anderson and Björck: an end of the bracket that stays put twice counts for less."""
        where, inside = namespace(height).where, height <= 0
        sign = where(inside, 1, -1)
        repeated = self.closing & (self.last_inside == sign)
        discount = 1 - height / where(inside, self.inner_height, self.outer_height)
        discount = where(discount > 0, discount, 0.5)
        walk = self._where(repeated & inside, outer_height=self.outer_height * discount)
        walk = walk._where(repeated & ~inside, inner_height=self.inner_height * discount)
        return replace(walk, last_inside=sign * self.closing)

    def _next_step(self, position: Values, height: Values) -> Values:
        """How far to go outward from a new point inside the interval."""
        xp = namespace(position)
        to_cut = height * (position - self.inner) / (self.inner_height - height)
        aimed = xp.where(to_cut > 0, _OVERSHOOT * to_cut, np.inf)
        longest = xp.where(self.looking, 0.25 * (position - self.origin), 2 * self.step)
        return xp.clip(aimed, longest / 100, longest)

    def record(self, position: Values, height: Values, optimum: Optimum[Values]) -> "Walk[Values]":
        """The walk once it knows the height at the positions that it proposed."""
        checked, wrong = self._check_guesses(position, height, optimum.bounds)
        looking, closing, inside = checked.looking, checked.closing, height <= 0
        walk = checked._discount(height)
        walk = walk._where(inside & ~closing, step=checked._next_step(position, height))
        walk = walk._where(inside, inner=position, inner_height=height, flags=optimum.bounds)
        walk = walk._where(~inside & ~looking, outer=position, outer_height=height)
        walk = walk._where(inside & looking, outer=np.nan, crossing=np.nan)

        width = walk.outer - walk.inner
        stalled = closing & (width > walk.width / 2)
        walk = walk._where(~stalled, width=width)
        walk = walk._where(~looking & (width < walk.tolerance), crossing=walk.inner)
        on_cut = ~looking & (abs(height) < _ROOT_TOLERANCE)
        walk = walk._where(on_cut, crossing=position, flags=optimum.bounds)
        walk = replace(
            walk,
            warm=choose(inside, optimum.parameters, walk.warm),
            stalls=(walk.stalls + 1) * stalled,
            fresh=namespace(inside).zeros_like(inside),
            done=(looking & ~inside) | walk.at_limit,
        )
        return choose(wrong, checked, walk)


def start_walk(
    origin: Values,
    limit: Values,
    step: Values,
    inner: Values,
    height: Values,
    optimum: Optimum[Values],
) -> Walk[Values]:
    """A walk that sets out from `inner`, where it has this height and maximum."""
    xp = namespace(origin)
    unknown, zero = xp.full(len(origin), np.nan, float), xp.zeros(len(origin), int)
    return Walk(
        origin=origin,
        limit=limit,
        step=step,
        tolerance=1e-9 * step,
        inner=inner,
        inner_height=height,
        warm=optimum.parameters,
        flags=optimum.bounds,
        outer=unknown,
        outer_height=unknown,
        crossing=unknown,
        last=unknown,
        last_height=unknown,
        last_inside=zero,
        width=unknown,
        stalls=zero,
        guessing=zero != 0,
        may_guess=zero == 0,
        fresh=zero == 0,
        done=inner >= limit,
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Ends(Generic[Values]):
    """The lower ends of some data sets' intervals, then the upper ones, while they are sought.

    The walk's positions are side · value, and its heights are √deviance less the cut. `top` is the
    maximum of ℓ, and `size` the number of studies.
    """

    side: Values
    top: Values
    cut: Values
    size: Values
    walk: Walk[Values]

    @property
    def found(self) -> Values:
        """Shape (2, data sets), with NaN for an end that has not been located."""
        return (self.side * self.walk.root).reshape(2, -1)

    def after(self, value: Values, optimum: Optimum[Values]) -> "Ends[Values]":
        """Once ℓ has been maximised with the parameter held at `value`."""
        height = height_at(optimum.loglik, self.top, self.cut)
        return replace(self, walk=self.walk.record(self.side * value, height, optimum))


def height_at(loglik: Values, top: Values, cut: Values) -> Values:
    xp = namespace(loglik)
    return xp.sqrt(2 * xp.maximum(top - loglik, 0)) - cut


def _one_each(optima: Optimum[Values], rows: np.ndarray, chosen: Values) -> Optimum[Values]:
    return Optimum(*(field[rows, chosen] for field in optima))


def start_ends(
    extent: Range[Values], optima: Optimum[Values], cuts: Values, known: Values
) -> Ends[Values]:
    """Set out from the outermost of each data set's `optima` that lies above the cut."""
    xp, count = namespace(cuts), len(optima.loglik)
    owner, side = np.tile(np.arange(count), 2), xp.asarray(np.repeat([-1.0, 1.0], count))
    fit = _one_each(optima, np.arange(count), optima.loglik.argmax(axis=1))
    top, cut, estimates = fit.loglik[owner], cuts.ravel(), extent.values(fit.parameters)
    heights = height_at(optima.loglik[owner], top[:, None], cut[:, None])
    positions = side[:, None] * extent.values(optima.parameters)[owner]
    outermost = xp.where(heights <= 0, positions, -np.inf).argmax(axis=1)
    walk = start_walk(
        origin=side * estimates[owner],
        limit=side * extent.limits(estimates).ravel(),
        step=1.2 * cut * extent.first_step(fit.parameters)[owner],
        inner=positions[np.arange(2 * count), outermost],
        height=heights[np.arange(2 * count), outermost],
        optimum=_one_each(optima, owner, outermost),
    )
    return Ends(side, top, cut, extent.sizes[owner], walk.start_beyond(side * known.ravel()))


class Trial(NamedTuple, Generic[Values]):
    """The value at which to hold the parameter next, and the rest of that `Problem`."""

    value: Values
    warm: Values
    effort: Values
    enough: Values


def next_trial(extent: Range[Values], ends: Ends[Values]) -> tuple[Ends[Values], Trial[Values]]:
    xp, options, (walk, position) = namespace(ends.side), extent.options, ends.walk.propose()
    follows = ~walk.looking
    if extent.name in COUNTS:
        # A held curve separates these from the rest. A free one that is flat or missing
        # gives a warm start nothing to follow.
        sloped = walk.warm[:, options.names.index("N")] > ends.size
        if options.model.curve:
            sloped = walk.warm[:, options.names.index("gamma2")] > 0
        follows = (walk.closing & sloped) | (options.fixed_curve and not options.penalty)
    effort = xp.where(follows, Effort.WARM, Effort.ALL)
    # A look beyond a crossing asks only whether anything there is above the cut.
    enough = xp.where(walk.looking, ends.top - ends.cut**2 / 2 + _CLEARLY, np.inf)
    return replace(ends, walk=walk), Trial(ends.side * position, walk.warm, effort, enough)


def reaches_further(primary: Values, other: Values) -> Values:
    """Where the ends by the fit's own likelihood decide. Each has the shape (2, data sets)."""
    return ((primary - other) * np.array([[-1], [1]]) > 0) | namespace(primary).isnan(primary)


def interval_ends(
    engine: Engine,
    rows: np.ndarray,
    warm: np.ndarray,
    name: str,
    cuts: np.ndarray,
    known: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where √deviance last equals `cuts`, shape (2, rows), on each side of the maxima of `rows`.

    Returns the ends and the bounds that set them, each of shape (2, rows), and how far ℓ rose above
    its maximum on the way. An end that could not be located is NaN. None is sought inside the
    `known` ends of another likelihood's interval, unless they are NaN.
    """
    names, count, extent = engine.options.names, len(rows), range_of(engine, name, rows)
    optima = engine.maximise(rows, warm=warm, every_optimum=True, slack=cuts.max(axis=0) ** 2 / 2)
    # Each field gets memory of its own, since the ends still sought are written back into it.
    ends: Ends[np.ndarray] = jax.tree.map(np.copy, start_ends(extent, optima, cuts, known))
    highest = ends.top[:count].copy()
    for _ in range(MAX_ROUNDS):
        at = np.flatnonzero(~ends.walk.done)
        if not len(at):
            break
        # Every case is worked out for every end, also where it does not apply.
        with np.errstate(all="ignore"):
            sought, trial = next_trial(extent, jax.tree.map(itemgetter(at), ends))
        held, owner = np.full((len(at), len(names)), np.nan), at % count
        held[:, names.index(name)] = trial.value
        optimum = engine.maximise(rows[owner], held, trial.warm, trial.effort, enough=trial.enough)
        np.fmax.at(highest, owner, optimum.loglik)
        with np.errstate(all="ignore"):
            moved = sought.after(trial.value, optimum).walk
        for field, values in zip(jax.tree.leaves(ends.walk), jax.tree.leaves(moved), strict=True):
            field[at] = values

    limit_flags = np.repeat(extent.limit_flags, count)
    flags = np.where(ends.walk.at_limit, limit_flags, ends.walk.flags & ASSUMPTIONS)
    return ends.found, flags.reshape(2, count), highest - ends.top[:count]


class Found(NamedTuple):
    """The `ends` and the bounds that set them, each of shape (2, data sets).

    `rise` is how far a likelihood rose above its maximum on the way.
    """

    ends: np.ndarray
    flags: np.ndarray
    rise: np.ndarray


def _by_one(
    fitted: Fitted, engine: Engine, name: str, cuts: np.ndarray, known: np.ndarray
) -> Found:
    count = len(fitted.rows)
    ends, flags, rise = np.full((2, count), np.nan), np.zeros((2, count), int), np.zeros(count)
    for at in fitted.estimated():
        ends[:, at], flags[:, at], rise[at] = interval_ends(
            engine, fitted.rows[at], fitted.optimum.parameters[at], name, cuts[:, at], known[:, at]
        )
    return Found(ends, flags, rise)


def outermost(fitted: Fitted, name: str, cuts: np.ndarray, other_cuts: np.ndarray | None) -> Found:
    """At `cuts` in the fit's own likelihood, and at any `other_cuts` in the other."""
    unknown = np.full(cuts.shape, np.nan)
    if other_cuts is None:
        return _by_one(fitted, fitted.engine, name, cuts, unknown)
    # The other likelihood usually reaches further, and the fit's own then need only be checked.
    other = _by_one(fitted, fitted.other_engine, name, other_cuts, unknown)
    primary = _by_one(fitted, fitted.engine, name, cuts, other.ends)
    further = reaches_further(primary.ends, other.ends)
    ends, flags = (np.where(further, *both) for both in zip(primary[:2], other[:2], strict=True))
    return Found(ends, flags, np.fmax(primary.rise, other.rise))
