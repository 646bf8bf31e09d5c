"""Profile-likelihood intervals: the outermost crossing on each side, for many ends at once.

An end starts from the outermost peak of ℓ above the cut. It steps outward until it falls below the
cut, then closes in by false position, from warm starts. A warm start follows one ridge and may miss
a higher one, so the crossing stands only once a full search just beyond it also falls below the
cut; otherwise the walk goes on from there. Any piece of the interval that lay further out would
hold a peak of its own.
"""

from dataclasses import dataclass

import numpy as np

from jaxcopas.inference.engine import Engine, put, take
from jaxcopas.inference.ranges import first_step, limits, resting_value
from jaxcopas.likelihood.parameters import COUNTS
from jaxcopas.search.problem import ASSUMPTIONS, Effort, Peaks

# How far past a crossing the full search looks, as a share of its distance from the estimate.
_LOOK_BEYOND = 1e-4
# This near the cut, in height and as such a share, the crossing is guessed without trying it. The
# guess stands if the look beyond puts it within the second share; else the bracket is closed.
_NEAR, _CONFIRMED = 1e-3, 3e-5
_ROOT_TOLERANCE = 1e-7
# A look ends early only at a peak this far above the cut, which rounding cannot undo.
_CLEARLY = 1e-6
# A step outward goes this many times as far as the last two points put the cut.
_OVERSHOOT = 1.1
# False position crawls at a jump, so after this many steps that do not halve a bracket, one does.
_PATIENCE = 4
_MAX_ROUNDS = 400


@dataclass
class _Walk:
    """Positions are side · value, so that outward is up. Heights are √deviance less the cut."""

    origin: np.ndarray
    limit: np.ndarray
    step: np.ndarray
    inner: np.ndarray
    inner_height: np.ndarray
    inner_peak: Peaks

    def __post_init__(self) -> None:
        count = len(self.origin)
        self.outer, self.outer_height, self.crossing = np.full((3, count), np.nan)
        self.last, self.last_height = np.full((2, count), np.nan)
        self.guessing, self.may_guess = np.zeros(count, bool), np.ones(count, bool)
        self.last_inside, self.stalls = np.zeros((2, count), int)
        self.width = np.full(count, np.nan)
        self.fresh = np.ones(count, bool)
        self.done = self.inner >= self.limit
        self.tolerance = 1e-9 * self.step
        self.flags = self.inner_peak.bounds.copy()

    def start_beyond(self, known: np.ndarray) -> None:
        """Take each `known` position for a crossing, if it lies further out than the start."""
        further = known > self.inner
        self.crossing[further] = known[further]
        self.done |= known >= self.limit

    def _distance(self, at: np.ndarray, position: np.ndarray) -> np.ndarray:
        return np.maximum(position - self.origin[at], 1e5 * self.tolerance[at])

    def propose(self, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The next position of each end, and whether it is closing a bracket."""
        inner, outer, limit = self.inner[at], self.outer[at], self.limit[at]
        low, high = self.inner_height[at], self.outer_height[at]
        share = np.where(np.isfinite(high), low / (low - high), 0.5)
        guess = inner + share * (outer - inner)
        # In a narrow bracket the look beyond is no independent check, so the guess must be closer.
        reach = np.minimum(_NEAR * self._distance(at, guess), (outer - inner) / 30)
        near = np.abs(guess - self.last[at]) < reach
        near &= (np.abs(self.last_height[at]) < _NEAR) & np.isnan(self.crossing[at])
        self.guessing[at] = near & self.may_guess[at]
        crossing = self.crossing[at] = np.where(self.guessing[at], guess, self.crossing[at])

        closing = ~np.isnan(outer) & np.isnan(crossing)
        share = np.where(self.stalls[at] < _PATIENCE, np.clip(share, 1e-4, 1 - 1e-4), 0.5)
        between = inner + share * (outer - inner)
        outward = np.where(self.fresh[at] & np.isfinite(limit), limit, inner + self.step[at])
        beyond = crossing + _LOOK_BEYOND * self._distance(at, crossing)
        position = np.select([closing, np.isnan(crossing)], [between, outward], beyond)
        return np.minimum(position, limit), closing

    def _check_guesses(
        self, at: np.ndarray, position: np.ndarray, height: np.ndarray, peak: Peaks
    ) -> np.ndarray:
        """Refine each guessed crossing by the look beyond it. Returns which were too far off."""
        with np.errstate(divide="ignore", invalid="ignore"):
            slope = (height - self.last_height[at]) / (position - self.last[at])
            refined = position - height / slope
        confirmed = np.abs(refined - self.crossing[at]) < _CONFIRMED * self._distance(at, position)
        confirmed &= height < _NEAR
        outside = self.guessing[at] & (height > 0)
        right, wrong = outside & confirmed, outside & ~confirmed
        self.crossing[at[right]], self.flags[at[right]] = refined[right], peak.bounds[right]
        self.crossing[at[wrong]], self.may_guess[at[wrong]] = np.nan, False
        self.last[at], self.last_height[at] = position, height
        return wrong

    def _discount(self, at: np.ndarray, height: np.ndarray, closing: np.ndarray) -> None:
        """Anderson and Björck: an end of the bracket that stays put twice counts for less."""
        inside, sign = height <= 0, np.where(height <= 0, 1, -1)
        repeated = closing & (self.last_inside[at] == sign)
        with np.errstate(divide="ignore", invalid="ignore"):
            discount = 1 - height / np.where(inside, self.inner_height[at], self.outer_height[at])
        discount = np.where(discount > 0, discount, 0.5)
        self.outer_height[at[repeated & inside]] *= discount[repeated & inside]
        self.inner_height[at[repeated & ~inside]] *= discount[repeated & ~inside]
        self.last_inside[at] = sign * closing

    def _aim(self, at: np.ndarray, position: np.ndarray, height: np.ndarray) -> None:
        """Choose the next step outward, from these new points inside the interval."""
        with np.errstate(divide="ignore", invalid="ignore"):
            to_cut = height * (position - self.inner[at]) / (self.inner_height[at] - height)
        aimed = np.where(to_cut > 0, _OVERSHOOT * to_cut, np.inf)
        anew = 0.25 * (position - self.origin[at])
        longest = np.where(np.isnan(self.crossing[at]), 2 * self.step[at], anew)
        self.step[at] = np.clip(aimed, longest / 100, longest)

    def record(self, at: np.ndarray, position: np.ndarray, height: np.ndarray, peak: Peaks) -> None:
        tried = ~self._check_guesses(at, position, height, peak)
        at, position, height, peak = at[tried], position[tried], height[tried], take(peak, tried)
        looking, inside = ~np.isnan(self.crossing[at]), height <= 0
        closing = ~np.isnan(self.outer[at]) & ~looking
        self.fresh[at] = False
        self._discount(at, height, closing)
        self._aim(*(values[inside & ~closing] for values in (at, position, height)))

        moved, bracketed, overturned = at[inside], ~inside & ~looking, at[looking & inside]
        self.inner[moved], self.inner_height[moved] = position[inside], height[inside]
        put(self.inner_peak, moved, take(peak, inside))
        self.flags[moved] = peak.bounds[inside]
        self.outer[at[bracketed]] = position[bracketed]
        self.outer_height[at[bracketed]] = height[bracketed]
        self.outer[overturned] = self.crossing[overturned] = np.nan

        width = self.outer[at] - self.inner[at]
        stalled = closing & (width > self.width[at] / 2)
        self.stalls[at] = (self.stalls[at] + 1) * stalled
        self.width[at[~stalled]] = width[~stalled]

        on_cut = ~looking & (np.abs(height) < _ROOT_TOLERANCE)
        narrow = ~looking & (width < self.tolerance[at])
        self.crossing[at[narrow]] = self.inner[at[narrow]]
        self.crossing[at[on_cut]] = position[on_cut]
        self.flags[at[on_cut]] = peak.bounds[on_cut]
        self.done[at] = (looking & ~inside) | (self.inner[at] >= self.limit[at])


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
    options, count = engine.options, len(rows)
    column, resting = options.names.index(name), resting_value(options, name)
    owner, side = np.tile(np.arange(count), 2), np.repeat([-1.0, 1.0], count)
    peaks = engine.maximise(rows, warm=warm, every_peak=True, slack=cuts.max(axis=0) ** 2 / 2)
    fit = take(peaks, (np.arange(count), peaks.loglik.argmax(axis=1)))
    peaks, highest, cut = take(peaks, owner), fit.loglik.copy(), cuts.ravel()

    def height(loglik: np.ndarray, at: np.ndarray) -> np.ndarray:
        return np.sqrt(2 * np.maximum(fit.loglik[owner[at]] - loglik, 0)) - cut[at]

    heights = height(peaks.loglik, np.arange(2 * count)[:, None])
    positions = side[:, None] * np.nan_to_num(peaks.parameters[..., column], nan=resting)
    outermost = (np.arange(2 * count), np.where(heights <= 0, positions, -np.inf).argmax(axis=1))
    estimates = np.nan_to_num(fit.parameters[:, column], nan=resting)
    ends, limit_flags = limits(engine, name, rows, estimates)
    walk = _Walk(
        origin=side * estimates[owner],
        limit=side * ends.ravel(),
        step=1.2 * cut * first_step(engine, name, rows, fit.parameters)[owner],
        inner=positions[outermost],
        inner_height=heights[outermost],
        inner_peak=take(peaks, outermost),
    )
    walk.start_beyond(side * known.ravel())
    for _ in range(_MAX_ROUNDS):
        at = np.flatnonzero(~walk.done)
        if not len(at):
            break
        position, closing = walk.propose(at)
        held = np.full((len(at), len(options.names)), np.nan)
        held[:, column] = side[at] * position
        warm, follows = walk.inner_peak.parameters[at], np.isnan(walk.crossing[at])
        if name in COUNTS:
            # A held curve separates these from the rest. A free one that is flat or missing
            # gives a warm start nothing to follow.
            sloped = warm[:, options.names.index("N")] > engine.data.sizes[rows[owner[at]]]
            if options.model.curve:
                sloped = warm[:, options.names.index("gamma2")] > 0
            follows = (closing & sloped) | (options.fixed_curve and not options.penalty)
        effort = np.where(follows, Effort.WARM, Effort.ALL)
        # A look beyond a crossing asks only whether anything there is above the cut.
        at_cut = fit.loglik[owner[at]] - cut[at] ** 2 / 2
        enough = np.where(np.isnan(walk.crossing[at]), np.inf, at_cut + _CLEARLY)
        peak = engine.maximise(rows[owner[at]], held, warm, effort, enough=enough)
        np.fmax.at(highest, owner[at], peak.loglik)
        walk.record(at, position, height(peak.loglik, at), peak)

    at_limit = walk.inner >= walk.limit
    ends = np.where(walk.done, side * np.where(at_limit, walk.limit, walk.crossing), np.nan)
    flags = np.where(at_limit, np.repeat(limit_flags, count), walk.flags & ASSUMPTIONS)
    return ends.reshape(2, count), flags.reshape(2, count), highest - fit.loglik
