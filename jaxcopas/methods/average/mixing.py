"""The average of the mechanisms' posteriors, with more draws wherever they would change it."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxcopas.data.batch import DataSets
from jaxcopas.methods.average.priors import Priors
from jaxcopas.methods.average.sampling import FEWEST_DRAWS, Sampler
from jaxcopas.methods.average.slab import Slab, slabs

_TAILS = np.array([0.5, 1, 2.5, 5, 10, 15, 20, 25, 35, 50, 75, 100, 150, 200, 250, 300, 400]) / 1000
PROBABILITIES = np.r_[_TAILS, 0.5, 1 - _TAILS[::-1]]
# The rows of a summary. With moderators, θ and the slopes follow.
MISSING, PREDICTION, TAU, EFFECT = range(4)
# Standard errors of the ends of 95% intervals, in posterior SDs, that bring more draws and a flag.
_REFINED_ABOVE, DOUBTFUL_ABOVE = 0.12, 0.15
_ENDS = np.array([0.025, 0.975])
_EFFORTS = (1, 4)
_MOST_ROUNDS, _MOST_GROWTH, _MOST_DRAWS = 6, 8, 32
_NEGLIGIBLE = 1e-6


class Posterior(NamedTuple):
    """One entry a data set. `log_evidence` is by component, without and with θ = 0."""

    mean: np.ndarray
    sd: np.ndarray
    quantiles: np.ndarray
    log_evidence: np.ndarray
    error: np.ndarray
    prior_scales: np.ndarray
    design_effect: np.ndarray


def _summary(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Means, SDs and quantiles, and the largest standard error of an interval's end in SDs."""
    weights, values = draws[0], draws[2:]
    mean = values @ weights
    sd = np.sqrt((values - mean[:, None]) ** 2 @ weights)
    mean[MISSING] = draws[1] @ weights
    quantiles, error = np.empty((len(values), len(PROBABILITIES))), 0.0
    for index, order in enumerate(values.argsort(axis=1)):
        ordered = weights[order]
        below = ordered.cumsum()[:-1]
        quantiles[index] = values[index, order[below.searchsorted(PROBABILITIES)]]
        if index >= TAU and sd[index] > 0:
            low, high = below.searchsorted(_ENDS)
            tails = ordered[: low + 1], ordered[high:]
            noise = np.sqrt([0.95 * (t @ t) + 0.025**2 * (weights @ weights) for t in tails])
            ends = values[index, order[below.searchsorted([_ENDS - noise, _ENDS + noise])]]
            error = max(error, (ends[1] - ends[0]).max() / (2 * sd[index]))
    return mean, sd, quantiles, error


class Mixture:
    """The samplers of a slab. Arrays over their tasks have shape (data sets, tasks of each)."""

    def __init__(self, slab: Slab, priors: Priors) -> None:
        self.slab, self.priors = slab, priors
        self.samplers = [Sampler(slab, part, priors.nulls) for part in priors.components]
        self._tasks = [len(s.row) // len(slab.rows) for s in self.samplers]
        self.null = self._each("null")[0]
        shares = [part.weight / len(part.signs) for part in priors.components]
        effects = np.where(self.null, priors.null_weight, 1 - priors.null_weight)
        with np.errstate(divide="ignore"):
            self._log_prior = np.log(np.repeat(shares, self._tasks) * effects)

    def _each(self, name: str) -> np.ndarray:
        return np.hstack([getattr(s, name).reshape(len(self.slab.rows), -1) for s in self.samplers])

    def _by_sampler(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, np.cumsum(self._tasks)[:-1], axis=1)

    def weights(self) -> np.ndarray:
        joint = self._each("log_evidence") + self._log_prior
        weights = np.exp(joint - joint.max(axis=1, keepdims=True))
        return weights / weights.sum(axis=1, keepdims=True)

    def refine(self, effort: np.ndarray) -> None:
        """Draw until each task has the effective number that its weight calls for."""
        for _ in range(_MOST_ROUNDS):
            # A light task can still hold a whole tail, so its share exceeds its weight.
            wanted = self.priors.draws * effort[:, None] * self.weights() ** 0.7
            count, effective = self._each("count"), self._each("effective")
            short = (effective < wanted) & (count < _MOST_DRAWS * self.priors.draws)
            if not short.any():
                return
            growth = np.clip(wanted / effective, 2, _MOST_GROWTH)
            counts = np.maximum(count * 2 ** np.ceil(np.log2(growth)).astype(int), FEWEST_DRAWS)
            for sampler, own in zip(self.samplers, self._by_sampler(counts * short), strict=True):
                sampler.draw(own.ravel())

    def draws(self, row: int, weights: np.ndarray) -> np.ndarray:
        """A data set's draws from every task, with θ and β in place of the standardised slopes."""
        every = [
            own
            for sampler, tasks in zip(self.samplers, self._tasks, strict=True)
            for own in sampler.draws[row * tasks : (row + 1) * tasks]
        ]
        kept = np.flatnonzero(weights > _NEGLIGIBLE)
        draws = np.concatenate([every[task] for task in kept], axis=1)
        counts = [len(every[task][0]) for task in kept]
        draws[0] *= np.repeat(weights[kept] / weights[kept].sum(), counts)
        contrasts, widen, first = self.slab.contrasts[row], self.slab.widen[row], 2 + EFFECT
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
                    draws[2 + PREDICTION] += shift * (index == first)
        return draws

    def log_evidence(self) -> np.ndarray:
        """Of each component, averaged over its directions."""
        found = np.full((len(self.slab.rows), len(self.samplers), 2), np.nan)
        nulls = [int(null) for null in self.priors.nulls]
        for index, own in enumerate(self._by_sampler(self._each("log_evidence"))):
            own = own.reshape(len(own), -1, len(nulls))
            found[:, index, nulls] = logsumexp(own, axis=1, b=1 / own.shape[1])
        return found


def _integrate(slab: Slab, priors: Priors, into: Posterior) -> None:
    mixture, rows, sets = Mixture(slab, priors), slab.rows, slab.sets
    unsettled = np.ones(len(rows), bool)
    for effort in _EFFORTS:
        mixture.refine(effort * unsettled)
        weights = mixture.weights()
        for place in np.flatnonzero(unsettled).tolist():
            row, found = rows[place], _summary(mixture.draws(place, weights[place]))
            into.mean[row], into.sd[row], into.quantiles[row], into.error[row] = found
        unsettled = into.error[rows] > _REFINED_ABOVE
    unit = sets.scale.unit[:, None]
    into.mean[rows, PREDICTION:] *= unit
    into.sd[rows, PREDICTION:] *= unit
    into.quantiles[rows, PREDICTION:] *= unit[..., None]
    into.log_evidence[rows], into.design_effect[rows] = mixture.log_evidence(), 1 / sets.power
    into.prior_scales[rows] = (
        unit * np.c_[sets.prior_sd[:, 0], sets.tau_scale, sets.prior_sd[:, -1]]
    )


def integrate(data: DataSets, priors: Priors) -> Posterior:
    """NaN for the data sets that are unusable."""
    slopes = len(data.moderator_names)
    size = EFFECT + 1 + (slopes and slopes + 1)
    shapes = (size,), (size,), (size, len(PROBABILITIES)), (len(priors.components), 2), (), (3,), ()
    found = Posterior(*(np.full((len(data), *shape), np.nan) for shape in shapes))
    for slab in slabs(data, priors):
        _integrate(slab, priors, found)
    return found
