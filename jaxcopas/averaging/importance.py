"""The posteriors of a pack, by adaptive importance sampling at fixed quasi-random points."""

from collections.abc import Iterator

import numpy as np

from jaxcopas.averaging.density import (
    MEAN_MISSING,
    MOMENTS,
    SQUARES,
    TOP,
    TOTAL,
    WEIGHING,
    Proposals,
    Values,
    Weighed,
)
from jaxcopas.averaging.pack import Pack, missing_at_random, missing_within
from jaxcopas.averaging.points import JOB_POINTS, LOG_PROPOSAL, NOISE, student
from jaxcopas.averaging.priors import Priors
from jaxcopas.averaging.proposals import (
    Posteriors,
    block_and_tile,
    chosen,
    first_proposals,
    log_volume,
    runs,
)
from jaxcopas.averaging.table import MISSING
from jaxcopas.data.results import DRAWS
from jaxcopas.runtime import device
from jaxcopas.runtime.blocks import filled, run_blocks

NEGLIGIBLE = 1e-6
MOST_ROUNDS = 5
_FEWEST_DRAWS, _LONG_TAIL_DRAWS = 64, 4096
_MOST_GROWTH, _MOST_DRAWS, _MOST_FOR_ONE_TASK = 8, 64, 1 << 19
_POOR_FIT, _REPAIR_DRAWS = 0.2, 128
# The last proposal counts for this many draws when the next is fitted to the weighted draws.
_MEMORY = 8


class DrawStore:
    """Draws of some rows of a summary, by job. Each weight counts times its job's `scale`."""

    def __init__(self, rows: int, room: int) -> None:
        self._rows, self._used = rows, 0
        self._allot(room)

    def _allot(self, room: int) -> None:
        self.values = np.empty((self._rows, room, JOB_POINTS))
        self.weights, self.scale = np.empty((room, JOB_POINTS)), np.empty(room)

    def reserve(self, jobs: int) -> int:
        """Room for so many more jobs, and where it begins."""
        used, self._used = self._used, self._used + jobs
        if self._used > len(self.scale):
            old = self.values[:, :used], self.weights[:used], self.scale[:used]
            self._allot(2 * self._used)
            self.values[:, :used], self.weights[:used], self.scale[:used] = old
        return used


class Sampler:
    """The tasks of a pack. Arrays over them have shape (data sets, tasks of each).

    A task's `count` draws begin at job `first` of the `store`, which keeps the rows `kept` of a
    summary. `effective` is their effective number. `mean` and `variance` are by row of a summary,
    and `missing` is the mean of N − n without the noise of its draws.
    """

    def __init__(self, pack: Pack, priors: Priors, kept: slice) -> None:
        self.pack, self.priors, self._kept = pack, priors, kept
        self.posteriors = Posteriors(pack, [part.mechanism for part in priors.components])
        self._proposals = first_proposals(self.posteriors, priors)
        sets, rows = pack.sets.origin.shape
        shape = sets, len(self._proposals.row) // sets
        self.mechanism, self.null = (
            x[: shape[1]] for x in (self._proposals.mechanism, self._proposals.null)
        )
        shares = np.array([part.weight / len(part.signs) for part in priors.components])
        effects = np.where(self.null, priors.null_weight, 1 - priors.null_weight)
        with np.errstate(divide="ignore"):
            self.log_prior = np.log(shares[self.mechanism] * effects)
        self.log_evidence, self.effective, self.missing = np.zeros((3, *shape))
        self.mean, self.variance = np.zeros((2, *shape, rows))
        self.first, self.count = np.zeros((2, *shape), int)
        self._unfitted = np.zeros(sets * shape[1], bool)
        self.store = DrawStore(len(range(rows)[kept]), 512 * sets)
        long = self._proposals.stretch.reshape(shape) != 0
        self._draw(np.where(long, _LONG_TAIL_DRAWS, _FEWEST_DRAWS))
        # Where a proposal fits badly, its task may weigh far more than it seems to.
        for _ in range(MOST_ROUNDS):
            self._draw(np.where(self.poorly_fitted(NEGLIGIBLE), _REPAIR_DRAWS, 0))
        self.grow(self.wanted_by_weight())

    def log_joint(self) -> np.ndarray:
        return self.log_evidence + self.log_prior

    def weights(self) -> np.ndarray:
        joint = self.log_joint()
        weights = np.exp(joint - joint.max(axis=1, keepdims=True))
        return weights / weights.sum(axis=1, keepdims=True)

    def poorly_fitted(self, least_weight: float) -> np.ndarray:
        """Where a few draws carry a task's weight, as when they have strayed onto another mode."""
        return (self.effective < _POOR_FIT * self.count) & (self.weights() > least_weight)

    def wanted_by_weight(self) -> np.ndarray:
        """Enough for the means, and some for each tail. A light task gets more than its share."""
        return 3 * self.priors.draws * self.weights() ** 0.7 * self.count / self.effective

    def grow(self, wanted: np.ndarray) -> None:
        """Draw afresh, in a power of 2, for the tasks that have well under the number wanted."""
        count = self.count
        doublings = np.log2(np.clip(np.nan_to_num(wanted) / count, 1, _MOST_GROWTH)) + 0.75
        counts = np.minimum(count << doublings.astype(int), _MOST_FOR_ONE_TASK)
        counts[(counts <= count) | (count >= _MOST_DRAWS * max(self.priors.draws, DRAWS))] = 0
        self._draw(counts)

    def proposals(self, tasks: np.ndarray) -> Proposals[np.ndarray]:
        """Fitted to their latest draws. Tasks are numbered through one data set after another."""
        if len(unfitted := tasks[self._unfitted[tasks]]):
            self._refit(unfitted)
        return chosen(self._proposals, tasks)

    def _draw(self, counts: np.ndarray) -> None:
        """Replace each task's draws by this many, a power of 2. Tasks with 0 keep theirs."""
        which = np.nonzero(counts)
        if not len(which[0]):
            return
        tasks, lengths = np.flatnonzero(counts), counts[which] // JOB_POINTS
        proposals, starts, jobs = self.proposals(tasks), lengths.cumsum() - lengths, lengths.sum()
        store, first = self.store, self.store.reserve(jobs)
        sums = np.empty((jobs, MOMENTS.start + 2 * self.mean.shape[2]))
        for places, rows, found in self._weighed(proposals, lengths):
            store.values[:, first + places] = rows[:, self._kept].swapaxes(0, 1)
            store.weights[first + places], sums[places] = found
        highest = np.maximum.reduceat(sums[:, TOP], starts)
        scale = np.exp(sums[:, TOP] - highest.repeat(lengths))
        total = np.add.reduceat(scale * sums[:, TOTAL], starts)
        scale /= total.repeat(lengths)
        store.scale[first : first + jobs] = scale
        sums[:, SQUARES] *= scale
        means = np.add.reduceat(scale[:, None] * sums, starts)
        gap, square = np.hsplit(means[:, MOMENTS], 2)
        self.first[which], self.count[which] = first + starts, counts[which]
        log_mean = highest + np.log(total / counts[which])
        self.log_evidence[which] = log_mean + log_volume(proposals.root)
        self.effective[which], self.missing[which] = 1 / means[:, SQUARES], means[:, MEAN_MISSING]
        self.mean[which] = self.pack.sets.origin[proposals.row] + gap
        self.variance[which] = np.maximum(square - gap**2, 0)
        self._unfitted[tasks] = True

    def _weighed(
        self, proposals: Proposals[np.ndarray], lengths: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, Weighed[np.ndarray]]]:
        """Blocks of jobs: their places, their rows of a summary, and their weights."""
        blocks = self.posteriors.at(student, proposals, lengths)
        if self.pack.counts is None:
            yield from ((places, values.rows, values.weighed) for places, values in blocks)
            return
        (owner, part), posteriors = runs(lengths), self.posteriors
        points = int(lengths.max()) * JOB_POINTS
        patterns = [
            student(size, posteriors.width, points)[LOG_PROPOSAL:]
            for size in posteriors.sizes.tolist()
        ]
        by_job = np.reshape(patterns, (len(patterns), 2, -1, JOB_POINTS))
        for places, values in blocks:
            mechanism, row = proposals.mechanism[owner[places]], proposals.row[owner[places]]
            pattern, rows = by_job[mechanism, :, part[places]], values.rows.copy()
            rows[:, MISSING] = self._missing(values, mechanism, row, pattern[:, NOISE])
            log_ratio = values.log_density - pattern[:, LOG_PROPOSAL]
            block = log_ratio, rows[:, MISSING], rows, self.pack.sets.origin[row]
            for piece, found in weigh(block):
                yield places[piece], rows[piece], found

    def _missing(
        self, values: Values[np.ndarray], mechanism: np.ndarray, row: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        """Draws of N − n that agree with what is known of it."""
        counts, selects = self.pack.counts, self.posteriors.selects[mechanism]
        assert counts is not None
        moments, found = (values.missing[selects], values.missing_variance[selects]), noise.copy()
        found[selects] = missing_within(counts.of_rows(row[selects]), *moments, noise[selects])
        found[~selects] = missing_at_random(counts.of_rows(row[~selects]), noise[~selects])
        return found

    def _refit(self, tasks: np.ndarray) -> None:
        """Move each proposal toward the mean and covariance of its weighted draws."""
        width, centre, root = self.posteriors.width, self._proposals.centre, self._proposals.root
        sizes = self.posteriors.sizes[self._proposals.mechanism[tasks]]
        kinds, first = self.count.ravel()[tasks] * (width + 1) + sizes, self.first.ravel()[tasks]
        moments = np.zeros((len(tasks), width + 1, width))
        for kind in np.unique(kinds).tolist():
            (count, size), some = divmod(kind, width + 1), np.flatnonzero(kinds == kind)
            jobs = first[some, None] + np.arange(count // JOB_POINTS)
            weights = self.store.weights[jobs] * self.store.scale[jobs, None]
            found = _moments(weights.reshape(len(some), count), student(size, width, count)[:size])
            moments[some, : size + 1, :size] = found
        effective = self.effective.ravel()[tasks, None]
        trust = effective / (effective + _MEMORY) * (np.arange(width) < sizes[:, None])
        moments *= trust[:, None]
        mean, covariance = moments[:, 0], moments[:, 1:]
        covariance += (1 - trust[:, None]) * np.eye(width) - mean[:, :, None] * mean[:, None]
        old = root[tasks]
        centre[tasks] += np.einsum("tij,tj->ti", old, mean)
        root[tasks] = old @ np.linalg.cholesky(covariance)
        self._unfitted[tasks] = False


def _moments(weights: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For each row of weights: the points' mean, and below it their second moments."""
    size, both = len(points), np.vstack([np.ones(points.shape[1]), points])
    if len(weights) < size:
        return (both * weights[:, None]) @ points.T
    products = (both[:, None] * points).reshape(-1, points.shape[1])
    return (weights @ products.T).reshape(-1, size + 1, size)


def weigh(block: tuple[np.ndarray, ...]) -> Iterator[tuple[np.ndarray, Weighed[np.ndarray]]]:
    def some(piece: np.ndarray, size: int) -> list[np.ndarray]:
        return filled([each[piece] for each in block], size)

    size = block_and_tile(device.backend())[0] // 4
    for piece, found in run_blocks(WEIGHING, np.arange(len(block[0])), size, some):
        yield piece, Weighed(np.asarray(found.weights), np.asarray(found.sums))
