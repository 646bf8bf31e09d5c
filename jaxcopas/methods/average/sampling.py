"""One mechanism's posteriors, by adaptive importance sampling at fixed quasi-random points."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, gammaln, ndtri

from jaxcopas.data.batch import pieces
from jaxcopas.methods.average.counts import missing_at_random, missing_within
from jaxcopas.methods.average.density import Draws, Jobs, Values
from jaxcopas.methods.average.pack import Pack
from jaxcopas.methods.average.peaks import laplace, spanning
from jaxcopas.methods.average.priors import Component
from jaxcopas.methods.average.sobol import uniform_points

# The log evidence of a mechanism that cannot have produced the studies.
IMPOSSIBLE = -1e300
_FEWEST_DRAWS = 64
_DEGREES = 4
# Proposals are this much wider than the posterior, since an interval's ends lie in its tails.
_WIDER = 1.15
# The last proposal counts for this many draws when the next is fitted to the weighted draws.
_MEMORY = 8
_POINTS_AT_ONCE = 1 << 16
# A tail is long if the log density drops by less than this at these distances, in SDs.
_PROBES, _SLIGHT_DROP, _LONG_TAIL_DRAWS = np.array([0, -6.0, 6.0]), 5.5, 4096


class _Standard(NamedTuple):
    points: np.ndarray
    log_density: np.ndarray
    noise: np.ndarray


class Weighted(NamedTuple):
    """Draws whose weights sum to their task's evidence, and the mean of N − n at each.

    `progress` runs from 0 to 1 through each proposal's points. Any stretch of them is well spread.
    """

    draws: Draws[np.ndarray]
    log_weight: np.ndarray
    missing: np.ndarray
    progress: np.ndarray


def _log_proposal(points: np.ndarray) -> np.ndarray:
    """The density of the multivariate t at `_WIDER` times these points."""
    size = len(points)
    power = (_DEGREES + size) / 2
    constant = gammaln(power) - gammaln(_DEGREES / 2) - size / 2 * np.log(_DEGREES * np.pi)
    return constant - power * np.log1p((points**2).sum(axis=0) / _DEGREES) - size * np.log(_WIDER)


@lru_cache(maxsize=128)
def _standard(size: int, count: int) -> _Standard:
    """Sobol's points as a multivariate t, with a normal deviate for N and for a new study."""
    uniform = uniform_points(size + 2, count)
    points = ndtri(uniform[1:-1]) * np.sqrt(_DEGREES / chdtri(_DEGREES, uniform[0]))
    return _Standard(_WIDER * points, _log_proposal(points), ndtri(uniform[-1]))


class Sampler:
    """A task is a data set with a direction, and with or without an effect.

    `draws[task]` has rows: weights that sum to 1, the mean of N − n and a draw of it, a new study's
    true effect, τ, the mean effect and the slopes. `effective` is their effective number.
    """

    def __init__(self, pack: Pack, component: Component, nulls: tuple[bool, ...]) -> None:
        self.pack, self.mechanism = pack, component.mechanism
        grid = np.meshgrid(np.arange(len(pack.rows)), component.signs, nulls, indexing="ij")
        self.row, self.sign, self.null = (axis.ravel() for axis in grid)
        if not (self.mechanism.directed or self.mechanism.model.has_user_code):
            self.sign = pack.lean[self.row]
        self._peak, self._stretch = np.zeros((2, len(self.row)))
        start, sd = self._start()
        climbs = [
            laplace(lambda *at: self._evaluate(*at).log_density, each, sd)
            for each in (start, *self._far_starts(start))
        ]
        self.centre, self.root = spanning(*map(np.stack, zip(*climbs, strict=True)))
        count = len(self.row)
        self.log_evidence, self.effective = np.zeros(count), np.zeros(count)
        self.count, self.draws = np.zeros(count, int), [np.empty(0)] * count
        self.draw(np.where(self._stretch_over_tails(), _LONG_TAIL_DRAWS, _FEWEST_DRAWS))

    def _stretch_over_tails(self) -> np.ndarray:
        """Stretch the effect's coordinate where a posterior runs far out in it, and say where.

        If every result may have been reworked, the studies put no limit on the effect in one
        direction. Only the prior ends that tail, and the curvature at the peak does not show it.
        """
        if not self.mechanism.model.reworks_results:
            return np.zeros(len(self.row), bool)
        sd = np.linalg.norm(self.root[:, 0], axis=1)
        points = self.centre[..., None].repeat(len(_PROBES), axis=2)
        points[:, 0] += sd[:, None] * _PROBES
        heights = self._evaluate(np.arange(len(sd)), points).log_density
        long = (heights[:, 1:] > heights[:, :1] - _SLIGHT_DROP).any(axis=1) & ~self.null
        outward = np.sign(_PROBES[1:][heights[:, 1:].argmax(axis=1)])
        self._peak, self._stretch = self.centre[:, 0].copy(), long * outward / sd
        return long

    def _start(self) -> tuple[np.ndarray, np.ndarray]:
        """The uncorrected fit with the prior's median selection, and rough posterior SDs."""
        sets, row = self.pack.sets, self.row
        columns, information = sets.centre.shape[1], (sets.studies * sets.power)[row]
        tau2 = self.pack.tau2[row] + self.null * sets.centre[row, 0] ** 2
        start = np.zeros((len(row), columns + 1 + self.mechanism.prior.size))
        start[:, columns] = np.hypot(np.arcsinh(tau2**0.5 / sets.typical_se[row]), sets.knee[row])
        sd = np.full(start.shape, 0.5)
        sd[:, : columns + 1] = np.minimum(information**-0.5, 1)[:, None]
        sd[self.null, 0] = 1
        return start, sd

    def _far_starts(self, start: np.ndarray) -> list[np.ndarray]:
        slopes = [0.0] * (self.pack.sets.centre.shape[1] - 1)
        return [
            start + (effect, *slopes, *rest) for effect, *rest in self.mechanism.prior.far_peaks
        ]

    def _evaluate(self, tasks: np.ndarray, points: np.ndarray) -> Values[np.ndarray]:
        log_slope = 0.0
        if (rate := self._stretch[tasks, None]).any():
            # A distance d from the peak toward the long tail stands for d + d³/3, in SDs.
            points, distance = points.copy(), points[:, 0] - self._peak[tasks, None]
            squared = np.maximum(rate * distance, 0) ** 2
            points[:, 0] += distance * squared / 3
            log_slope = np.log1p(squared)
        jobs = Jobs(points, self.row[tasks], self.sign[tasks], self.null[tasks])
        values = self.pack.evaluate(self.mechanism, jobs)
        return values._replace(log_density=values.log_density + log_slope)

    def draw(self, counts: np.ndarray) -> None:
        """Replace each task's draws by this many, a power of 2. Tasks with 0 keep theirs."""
        for count in np.unique(counts[counts > 0]).tolist():
            for tasks in pieces(np.flatnonzero(counts == count), -(-_POINTS_AT_ONCE // count)):
                self._draw(tasks, count)

    def near_common_effect(self, task: int, common: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A wide proposal about a small τ and the common-effect estimates of the coefficients."""
        sets, row, size = self.pack.sets, self.row[task], self.centre.shape[1]
        shifts = self.sign[task] * (common - sets.centre[row]) / sets.typical_se[row]
        centre, sd = np.zeros(size), np.ones(size)
        # A shift is measured in a unit that grows with τ, so a long one is the less sure.
        centre[: len(shifts)] = 0.9 * shifts
        sd[: len(shifts)] = np.hypot((sets.studies[row] * sets.power[row]) ** -0.5, 0.1 * shifts)
        centre[len(shifts)] = sd[len(shifts)] = 2 * sets.knee[row]
        if self.null[task]:
            centre[0], sd[0] = 0, 1
        return centre, np.diag(sd)

    def from_two(self, task: int, count: int, other: tuple[np.ndarray, np.ndarray]) -> Weighted:
        """`count` new draws from a task's proposal and a quarter as many from the `other`."""
        size, total = self.centre.shape[1], count + count // 4
        proposals = (self.centre[task], self.root[task], count), (*other, count // 4)
        points = np.hstack(
            [centre[:, None] + root @ _standard(size, n).points for centre, root, n in proposals]
        )
        log_intensities = [
            _log_proposal(
                np.einsum("ij,jd->id", np.linalg.inv(_WIDER * root), points - centre[:, None])
            )
            + (np.log(n) - np.linalg.slogdet(root)[1])
            for centre, root, n in proposals
        ]
        at = self._evaluate(np.array([task]), points[None])
        draws = Draws(
            coefficients=at.coefficients[0].T,
            tau=at.tau[0],
            normals=points[at.coefficients.shape[1] + 1 :].T,
            sign=np.full(total, self.sign[task]),
            null=np.full(total, self.null[task]),
        )
        return Weighted(
            draws=draws,
            log_weight=at.log_density[0] - np.logaddexp(*log_intensities),
            missing=np.maximum(at.missing[0], 0),
            progress=np.concatenate([np.arange(n) / n for _, _, n in proposals]),
        )

    def _draw(self, tasks: np.ndarray, count: int) -> None:
        standard, root = _standard(self.centre.shape[1], count), self.root[tasks]
        points = self.centre[tasks, :, None] + root @ standard.points
        values = self._evaluate(tasks, points)
        # A density of 0 throughout leaves equal weights and no evidence.
        ratios = np.maximum(values.log_density - standard.log_density, IMPOSSIBLE)
        top = ratios.max(axis=1)
        weights = np.exp(ratios - top[:, None])
        total = weights.sum(axis=1)
        weights /= total[:, None]
        self.log_evidence[tasks] = top + np.log(total / count) + np.linalg.slogdet(root)[1]
        self.count[tasks], self.effective[tasks] = count, 1 / (weights**2).sum(axis=1)
        own = points.swapaxes(0, 1)[values.coefficients.shape[1] + 1 :]
        true_effects = self.mechanism.prior.true_effects(own, standard.noise)
        self._keep(tasks, weights, values, standard.noise, true_effects)
        self._adapt(tasks, weights, standard.points)

    def _keep(
        self,
        tasks: np.ndarray,
        weights: np.ndarray,
        at: Values[np.ndarray],
        noise: np.ndarray,
        true_effects: np.ndarray,
    ) -> None:
        # Given the parameters, the number missing is taken as log-normal with its own moments.
        missing = np.maximum(at.missing, 0)
        spread = np.log1p(np.maximum(at.missing_variance, 0) / np.maximum(missing, 1e-9) ** 2)
        draws = np.empty((len(tasks), 5 + at.coefficients.shape[1], len(noise)))
        sign = self.sign[tasks, None]
        draws[:, 0], draws[:, 1] = weights, missing
        draws[:, 2] = missing * np.exp(np.sqrt(spread) * noise - spread / 2)
        if self.pack.counts is not None:
            counts = self.pack.counts.of_rows(self.row[tasks])
            if self.mechanism.model.selects:
                centre = np.log(np.maximum(missing, 1e-100)) - spread / 2
                draws[:, 1:3] = missing_within(counts, centre, np.sqrt(spread), noise)[:, None]
            else:
                draws[:, 1:3] = missing_at_random(counts, noise)[:, None]
        draws[:, 3] = sign * (at.coefficients[:, 0] + at.tau * true_effects)
        draws[:, 4], draws[:, 5:] = at.tau, sign[..., None] * at.coefficients
        for task, own in zip(tasks.tolist(), draws, strict=True):
            self.draws[task] = own

    def _adapt(self, tasks: np.ndarray, weights: np.ndarray, points: np.ndarray) -> None:
        """Move each proposal toward the mean and covariance of its weighted draws."""
        trust = (self.effective[tasks] / (self.effective[tasks] + _MEMORY))[:, None]
        mean = trust * (weights @ points.T)
        second = (points * (trust * weights)[:, None]) @ points.T
        second += (1 - trust[..., None]) * np.eye(len(points))
        self.centre[tasks] += (self.root[tasks] * mean[:, None]).sum(axis=2)
        self.root[tasks] @= np.linalg.cholesky(second - mean[:, :, None] * mean[:, None])
