"""The average of the mechanisms' posteriors, with more draws wherever they would change it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxcopas.data.batch import DataSets
from jaxcopas.inference.sampled import Sampled
from jaxcopas.methods.average.pack import Pack, packs
from jaxcopas.methods.average.priors import DRAWS, Priors
from jaxcopas.methods.average.sampling import IMPOSSIBLE, Sampler

_TAILS = np.array([0.5, 1, 2.5, 5, 10, 15, 20, 25, 35, 50, 75, 100, 150, 200, 250, 300, 400]) / 1000
PROBABILITIES = np.r_[_TAILS, 0.5, 1 - _TAILS[::-1]]
# The rows of a summary. With moderators, θ and the slopes follow.
MISSING = 0
PREDICTION = 1
TAU = 2
EFFECT = 3
# One integration gives every mean, but the intervals of only one of these groups.
COEFFICIENTS, SPREADS = slice(EFFECT, None), slice(EFFECT)
_TAIL = 0.025
_ENDS = np.abs(PROBABILITIES[:, None] - [_TAIL, 1 - _TAIL]).argmin(axis=0)
# The error of an interval's end, in posterior SDs, that the default draws aim at; and the multiples
# of that aim at which drawing stops, and at which a data set is flagged.
_AIM, _ENOUGH, _DOUBTFUL = 0.1, 1.2, 1.5
_MOST_ROUNDS, _MOST_GROWTH, _MOST_DRAWS = 5, 8, 64
_MOST_FOR_ONE_TASK = 1 << 19
NEGLIGIBLE = 1e-6
_POOR_FIT, _REPAIR_DRAWS = 0.2, 128


class Posterior(NamedTuple):
    """One entry a data set. `log_evidence` is by component, without and with θ = 0.

    `quantiles` and `error` are NaN outside the group whose intervals were asked for. `unit` is
    the geometric mean of s.
    """

    mean: np.ndarray
    sd: np.ndarray
    quantiles: np.ndarray
    log_evidence: np.ndarray
    error: np.ndarray
    unit: np.ndarray
    design_effect: np.ndarray
    doubtful: np.ndarray


class _Summary(NamedTuple):
    """`error` is the larger standard error of each 95% interval's ends, in posterior SDs.

    `wanted` is how many draws of each task would settle each of them.
    """

    mean: np.ndarray
    sd: np.ndarray
    quantiles: np.ndarray
    error: np.ndarray
    wanted: np.ndarray


def _order(values: np.ndarray) -> np.ndarray:
    """argsort of each row, several times faster: a value's last bits are replaced by its place."""
    count = values.shape[1]
    last_bits = (1 << count.bit_length()) - 1
    keys = (values + 0.0).view(np.int64)
    keys ^= (keys >> 63) & np.iinfo(np.int64).max
    keys &= ~last_bits
    keys |= np.arange(count)
    keys.sort(axis=1)
    return keys & last_bits


def _summary(draws: np.ndarray, counts: np.ndarray, group: slice, tolerance: float) -> _Summary:
    """Of draws from several tasks, `counts` of each, that lie end to end."""
    weights, values = draws[0], draws[2:]
    mean = values @ weights
    sd = np.sqrt((values - mean[:, None]) ** 2 @ weights)
    mean[MISSING] = draws[1] @ weights
    values = values[group]
    order = _order(values)
    below = weights[order].cumsum(axis=1)[:, :-1]

    def places(probabilities: Iterable[np.ndarray]) -> np.ndarray:
        return np.array([order[k, below[k].searchsorted(p)] for k, p in enumerate(probabilities)])

    at = places([PROBABILITIES] * len(values))
    table = np.take_along_axis(values, at, axis=1)
    # Each task's part in the variance of the mass at and beyond each end, as if drawn at random.
    lower, upper = table[:, _ENDS].T[..., None]
    beyond = np.stack([values < lower, values > upper], axis=1)
    np.put_along_axis(beyond, at[:, _ENDS, None], True, axis=2)
    squares, starts = weights**2, counts.cumsum() - counts
    parts = np.add.reduceat(beyond * ((1 - 2 * _TAIL) * squares), starts, axis=2)
    parts += _TAIL**2 * np.add.reduceat(squares, starts)
    variance = parts.sum(axis=2, keepdims=True)
    moved = PROBABILITIES[_ENDS, None] + np.sqrt(variance) * [-1, 1]
    moved = places(moved.clip(PROBABILITIES[0], PROBABILITIES[-1]))
    errors = np.diff(np.take_along_axis(values[:, None], moved, axis=2))
    errors /= 2 * np.maximum(sd[group, None, None], 1e-100)
    # Neyman's allocation.
    shares = np.sqrt(parts / variance * counts)
    wanted = shares * shares.sum(axis=2, keepdims=True) * (errors / tolerance) ** 2
    return _Summary(mean, sd, table, errors.max(axis=(1, 2)), wanted.max(axis=1))


class Blend:
    """The samplers of a pack. Arrays over their tasks have shape (data sets, tasks of each)."""

    def __init__(self, pack: Pack, priors: Priors) -> None:
        self.pack, self.priors = pack, priors
        self.samplers = [Sampler(pack, part, priors.nulls) for part in priors.components]
        self._tasks = [len(s.row) // len(pack.rows) for s in self.samplers]
        self.null = self.each("null")[0]
        shares = [part.weight / len(part.signs) for part in priors.components]
        effects = np.where(self.null, priors.null_weight, 1 - priors.null_weight)
        with np.errstate(divide="ignore"):
            self.log_prior = np.log(np.repeat(shares, self._tasks) * effects)

    def each(self, name: str) -> np.ndarray:
        return np.hstack([getattr(s, name).reshape(len(self.pack.rows), -1) for s in self.samplers])

    def by_sampler(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, np.cumsum(self._tasks)[:-1], axis=1)

    def log_joint(self) -> np.ndarray:
        return self.each("log_evidence") + self.log_prior

    def weights(self) -> np.ndarray:
        joint = self.log_joint()
        weights = np.exp(joint - joint.max(axis=1, keepdims=True))
        return weights / weights.sum(axis=1, keepdims=True)

    def draw(self, wanted: np.ndarray) -> None:
        """Draw afresh, in a power of 2, for the tasks that have well under the number wanted."""
        count = self.each("count")
        doublings = np.log2(np.clip(wanted / count, 1, _MOST_GROWTH)) + 0.75
        counts = count << doublings.astype(int)
        counts = np.minimum(counts, _MOST_FOR_ONE_TASK)
        counts[(counts <= count) | (count >= _MOST_DRAWS * max(self.priors.draws, DRAWS))] = 0
        for sampler, own in zip(self.samplers, self.by_sampler(counts), strict=True):
            sampler.draw(own.ravel())

    def poorly_fitted(self, least_weight: float) -> np.ndarray:
        """Where a few draws carry a task's weight, as when they have strayed onto another peak."""
        poor = self.each("effective") < _POOR_FIT * self.each("count")
        return poor & (self.weights() > least_weight)

    def repair(self) -> None:
        """Draw again where a proposal fits badly: its task may weigh far more than it seems to."""
        for _ in range(_MOST_ROUNDS):
            counts = np.where(self.poorly_fitted(NEGLIGIBLE), _REPAIR_DRAWS, 0)
            for sampler, own in zip(self.samplers, self.by_sampler(counts), strict=True):
                sampler.draw(own.ravel())

    def wanted_by_weight(self) -> np.ndarray:
        """Enough for the means, and some for each tail. A light task gets more than its share."""
        efficiency = self.each("effective") / self.each("count")
        return 3 * self.priors.draws * self.weights() ** 0.7 / efficiency

    def draws(self, row: int, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A data set's draws, with θ and β for the standardised slopes, and each task's number."""
        every = [
            own
            for sampler, tasks in zip(self.samplers, self._tasks, strict=True)
            for own in sampler.draws[row * tasks : (row + 1) * tasks]
        ]
        kept = np.flatnonzero(weights)
        draws = np.concatenate([every[task] for task in kept], axis=1)
        counts = np.array([len(every[task][0]) for task in kept])
        draws[0] *= np.repeat(weights[kept] / weights[kept].sum(), counts)
        contrasts, widen, first = self.pack.contrasts[row], self.pack.widen[row], 2 + EFFECT
        if len(contrasts) > 1:
            draws = np.vstack([draws[:first], contrasts @ draws[first:]])
        if (widen != 1).any():
            with_effect = np.repeat(~self.null[kept], counts)
            for index, factor in enumerate(widen, first):
                # An effect of exactly 0 stays so.
                moved = with_effect | (index > first)
                if moved.any():
                    centre = np.average(draws[index, moved], weights=draws[0, moved])
                    shift = (factor - 1) * (draws[index] - centre) * moved
                    draws[index] += shift
                    if index == first:
                        draws[2 + PREDICTION] += shift
        return draws, counts

    def log_evidence(self) -> np.ndarray:
        """Of each component, averaged over its directions."""
        found = np.full((len(self.pack.rows), len(self.samplers), 2), np.nan)
        nulls = [int(null) for null in self.priors.nulls]
        for index, own in enumerate(self.by_sampler(self.each("log_evidence"))):
            own = own.reshape(len(own), -1, len(nulls))
            found[:, index, nulls] = logsumexp(own, axis=1, b=1 / own.shape[1])
        return found


def _integrate(pack: Pack, priors: Priors, group: slice, into: Posterior) -> None:
    blend, rows, sets = Blend(pack, priors), pack.rows, pack.sets
    tolerance = _AIM * np.sqrt(DRAWS / priors.draws)
    # The long upper tails of τ and N make the estimates of their errors less sure.
    aim = tolerance * (0.75 if group == SPREADS else 1)
    unsettled, wanted = np.ones(len(rows), bool), np.zeros(blend.weights().shape)
    # The intercept is checked but asks for no draws, or a moderator's origin would move the rest.
    steering = np.arange(into.mean.shape[1])[group] != EFFECT + 1
    blend.repair()
    blend.draw(blend.wanted_by_weight())
    for _ in range(_MOST_ROUNDS):
        blend.draw(wanted)
        weights = blend.weights()
        weights[weights < NEGLIGIBLE] = wanted[:] = 0
        for place in np.flatnonzero(unsettled).tolist():
            found = _summary(*blend.draws(place, weights[place]), group, aim)
            row = rows[place]
            into.mean[row], into.sd[row] = found.mean, found.sd
            into.quantiles[row, group], into.error[row, group] = found.quantiles, found.error
            wanted[place, weights[place] > 0] = found.wanted[steering].max(axis=0)
        unsettled = into.error[rows, group][:, steering].max(axis=1) > _ENOUGH * aim
        again = np.where(blend.poorly_fitted(_TAIL), 2 * blend.each("count"), 0)
        wanted = np.maximum(wanted * unsettled[:, None], again)
        unsettled |= again.any(axis=1)
    impossible = rows[blend.log_joint().max(axis=1) <= IMPOSSIBLE]
    for values in (into.mean, into.sd, into.quantiles, into.error):
        values[impossible] = np.nan
    into.doubtful[rows, group] = ~(into.error[rows, group] <= _DOUBTFUL * max(tolerance, _AIM))
    unit = sets.unit[:, None]
    into.mean[rows, PREDICTION:] *= unit
    into.sd[rows, PREDICTION:] *= unit
    into.quantiles[rows, PREDICTION:] *= unit[..., None]
    into.log_evidence[rows], into.design_effect[rows] = blend.log_evidence(), 1 / sets.power
    into.unit[rows] = sets.unit


def summary_rows(data: DataSets) -> int:
    slopes = len(data.moderator_names)
    return EFFECT + 1 + (1 + slopes if slopes else 0)


def integrate(data: Sampled, priors: Priors, group: slice = COEFFICIENTS) -> Posterior:
    """NaN for the data sets that are unusable."""
    size = summary_rows(data)
    each, evidence = (size,), (len(priors.components), 2)
    shapes = each, each, (size, len(PROBABILITIES)), evidence, each, (), ()
    blanks = [np.full((len(data), *shape), np.nan) for shape in shapes]
    found = Posterior._make([*blanks, np.zeros((len(data), size), bool)])
    for pack in packs(data, priors):
        _integrate(pack, priors, group, found)
    return found
