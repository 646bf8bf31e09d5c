"""Proposals for importance sampling, by Laplace's method, and the draws from them.

Its normal approximation is only where importance sampling begins, so it need not be exact, and the
density need not have derivatives.

A task is a data set under one mechanism, with a direction, and with or without an effect.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcopas.averaging.density import Jobs, Proposals, Values, traced, unstacked
from jaxcopas.averaging.pack import Pack, log_chance, log_chance_at_random
from jaxcopas.averaging.points import (
    JOB_POINTS,
    PAGE_JOBS,
    STEP,
    Pattern,
    page,
    stencil,
    stencil_jobs,
)
from jaxcopas.averaging.priors import Mechanism, Priors
from jaxcopas.averaging.table import Column, as_fields, as_matrix, first_rows
from jaxcopas.data.errors import InputError
from jaxcopas.runtime import device
from jaxcopas.runtime.blocks import run_blocks
from jaxcopas.runtime.device import by_tiles, cpu_barrier, on_accelerator
from jaxcopas.runtime.programs import Traced

# The least curvature, in SDs of the latest approximation, which can so widen threefold at a step.
_FLATTEST = 1 / 9
_CLOSE, _SETTLED = 0.5, 2.5
_MOST_STEPS = 40


class ModeSearch(NamedTuple, Generic[Column]):
    """The best `mode` so far with its `height`, a `root` of its covariance and its Newton `step`.

    The next point to try is `trial`, which is `taken` along the step and within `radius`. Only the
    coordinates that are `used` move.
    """

    mode: Column
    height: Column
    root: Column
    step: Column
    trial: Column
    taken: Column
    radius: Column
    reached: Column
    used: Column


def _derivatives(values: Array, used: Array) -> tuple[Array, Array]:
    """The gradient and minus the Hessian, from the values at `stencil`, with searches last."""
    width, rises = len(used), values[1:] - values[0]
    up, down, (i, j) = rises[:width], rises[width : 2 * width], np.tril_indices(width, -1)
    pairs, diagonal = np.zeros((width, width), int), np.eye(width, dtype=bool)[..., None]
    pairs[i, j] = pairs[j, i] = 2 * width + np.arange(len(i))
    curvature = jnp.where(diagonal, -(up + down), up + up[:, None] - rises[pairs]) / STEP**2
    gradient = jnp.where(used, (up - down) / (2 * STEP), 0)
    return gradient, jnp.where(used & used[:, None], curvature, diagonal)


def _rescaled(curvature: Array, rows: Array) -> tuple[Array, Array]:
    """`rows` times R, where RRᵀ is the inverse of the curvature, and whether R is near 1 in size.

    The curvature's pivots are raised where it is not positive.
    """
    later = np.arange(len(curvature))[:, None]

    def eliminate(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, rows, settled = carry
        pivot = jnp.sqrt(jnp.maximum(jnp.abs(rest[k, k]), _FLATTEST))
        column, scaled = jnp.where(later > k, rest[k] / pivot, 0), rows[:, k, None] / pivot
        rows = jnp.where(later == k, scaled, rows - scaled * column)
        settled &= (pivot < _SETTLED) & (pivot > 1 / _SETTLED)
        return rest - column * column[:, None], rows, settled

    start = curvature, rows, jnp.ones(rows.shape[-1], bool)
    return lax.fori_loop(0, len(curvature), eliminate, start)[1:]


def _searches(matrix: Column, width: int) -> ModeSearch[Column]:
    point = (width,)
    return ModeSearch(
        *as_fields(matrix, [point, (), (width, width), point, point, (), (), (), point])
    )


def _advanced(width: int, matrix: Array, values: Array) -> Array:
    """One step of each search, given the log density about its `trial`."""
    searches: ModeSearch[Array]
    searches, values = cpu_barrier(
        jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), (_searches(matrix, width), values))
    )
    better = jnp.isfinite(values).all(axis=0) & (values[0] > searches.height)
    radius = jnp.where(
        better, jnp.maximum(searches.radius, 1.5 * searches.taken), searches.taken / 3
    )
    gradient, curvature = _derivatives(values, searches.used > 0)
    # In an approximation that is far too narrow, every pull is slight, so it must also be settled.
    rows, settled = _rescaled(curvature, jnp.vstack([gradient[None], searches.root]))
    pull, root = rows[0], jnp.where(better, rows[1:], searches.root)
    mode = jnp.where(better, searches.trial, searches.mode)
    step = jnp.where(better, (root * pull).sum(axis=1), searches.step)
    length = jnp.abs(step).max(axis=0)
    taken = jnp.minimum(length, radius)
    found = ModeSearch(
        mode=mode,
        height=jnp.where(better, values[0], searches.height),
        root=root,
        step=step,
        trial=mode + step * (taken / jnp.maximum(length, 1e-300)),
        taken=taken,
        radius=radius,
        reached=better & settled & ((pull**2).sum(axis=0) < _CLOSE),
        used=searches.used,
    )
    return cpu_barrier(
        jnp.vstack([field.reshape(-1, len(matrix)) for field in cpu_barrier(found)])
    ).T


def advance(settings: tuple[int, int], block: tuple[Array, Array, Array], _: None) -> Array:
    (width, tile), (real, *searches) = settings, block
    return by_tiles(partial(_advanced, width), real.sum(), tile, *searches)


def laplace(
    log_density: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray],
    start: np.ndarray,
    sd: np.ndarray,
    used: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each mode, a square root of its covariance, and its log mass up to a constant.

    ``log_density(searches, centres, roots)`` gives each one's values at `stencil`.
    """
    count, width = start.shape
    first = ModeSearch(
        mode=start,
        height=np.full(count, -np.inf),
        root=sd[:, None] * np.eye(width),
        step=np.zeros_like(start),
        trial=start,
        taken=np.zeros(count),
        radius=np.ones(count),
        reached=np.zeros(count, bool),
        used=used,
    )
    matrix, active = as_matrix(first), np.arange(count)
    searches = _searches(matrix, width)
    for _ in range(_MOST_STEPS):
        values = log_density(active, searches.trial[active], searches.root[active])
        _step(matrix, width, active, values)
        active = active[(searches.reached[active] == 0) & (searches.radius[active] > 1e-4)]
        if not len(active):
            break
    # A search that stalls, as on a kink, leaves too narrow an approximation.
    root, reached = searches.root, searches.reached > 0
    root[~reached] = sd[~reached, None] * np.eye(width)
    return (
        searches.mode + searches.step * reached[:, None],
        root,
        searches.height + log_volume(root),
    )


def _step(matrix: np.ndarray, width: int, active: np.ndarray, values: np.ndarray) -> None:
    block, tile = (1 << 13, 1 << 13) if on_accelerator() else (1024, 32)

    def some(piece: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        real = np.arange(size) < len(piece)
        return real, first_rows(matrix, active[piece], size), first_rows(values, piece, size)

    for piece, found in run_blocks(
        Traced(advance, (width, tile)), np.arange(len(active)), block, some
    ):
        matrix[active[piece]] = found


def log_volume(roots: np.ndarray) -> np.ndarray:
    """The log determinant of each triangular matrix."""
    return np.log(roots.diagonal(0, -2, -1)).sum(axis=-1)


def spanning(
    modes: np.ndarray, roots: np.ndarray, log_masses: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One normal distribution over each run of `lengths` modes. Light ones get extra weight."""
    starts, halves = lengths.cumsum() - lengths, np.nan_to_num(log_masses) / 2
    weights = np.exp(halves - np.maximum.reduceat(halves, starts).repeat(lengths))[:, None]
    weights /= np.add.reduceat(weights, starts).repeat(lengths, axis=0)
    centre = np.add.reduceat(weights * modes, starts)
    spreads = np.dstack([roots, modes - centre.repeat(lengths, axis=0)])
    covariances = (weights[..., None] * spreads) @ spreads.swapaxes(1, 2).copy()
    return centre, np.linalg.cholesky(np.add.reduceat(covariances, starts))


# Mechanisms with fewer parameters are padded to this many, so that most averages share programs.
_LEAST_OWN = 4


def block_and_tile(backend: str) -> tuple[int, int]:
    """Jobs in one call, and those worked on together: a CPU wants them to fit in cache.

    A block's results are copied from the device whole, padding included, so it is only a few tiles.
    """
    return (2048, 16) if backend == "cpu" else (1 << 13, 1 << 11)


def runs(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths that lie end to end: each entry's run, and its place in that."""
    owner = np.repeat(np.arange(len(lengths)), lengths)
    return owner, np.arange(len(owner)) - (lengths.cumsum() - lengths)[owner]


def chosen(proposals: Proposals[np.ndarray], which: np.ndarray) -> Proposals[np.ndarray]:
    return Proposals(*(field.take(which, axis=0) for field in proposals))


class Posteriors:
    """Those of a pack's data sets under each mechanism, whose `sizes` are padded to `width`."""

    def __init__(self, pack: Pack, mechanisms: Sequence[Mechanism]) -> None:
        self.pack, self.mechanisms = pack, tuple(mechanisms)
        shared = pack.sets.centre.shape[1] + 1
        self.sizes = np.array([shared + mechanism.prior.size for mechanism in mechanisms])
        self.width = max(int(self.sizes.max()), shared + _LEAST_OWN)
        self._block, self._tile = block_and_tile(device.backend())
        self._traced = traced(self.mechanisms, self._tile)
        if pack.has_user_likelihood:
            self._traced = self._traced._replace(fingerprint=None, regroup=False)
        self.selects = np.array([mechanism.model.selects for mechanism in mechanisms])
        self._has_user_code = np.array([mechanism.model.has_user_code for mechanism in mechanisms])

    def at(
        self, pattern: Pattern, proposals: Proposals[np.ndarray], lengths: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Values[np.ndarray]]]:
        """The values of the pattern's first `lengths` jobs for each proposal, a block at a time.

        With each block come its jobs' places among all of them. A job may come more than once.
        """
        (owner, part), tile = runs(lengths), self._tile
        pages, part = np.divmod(part, PAGE_JOBS)
        kinds = pages * len(self.mechanisms) + proposals.mechanism[owner]
        order, counts = np.argsort(kinds.astype(np.uint16), kind="stable"), np.bincount(kinds)
        # Each kind's last job is repeated to fill its last tile.
        kind, place = runs(-(-counts // tile) * tile)
        order = order[(counts.cumsum() - counts)[kind] + np.minimum(place, counts[kind] - 1)]

        matrix = as_matrix(proposals)

        def jobs(places: np.ndarray, size: int) -> Jobs[np.ndarray]:
            parts = np.full(size, -1)
            parts[: len(places)] = part[places]
            return parts, first_rows(matrix, owner[places], size)

        most = int(lengths.max())
        sizes, columns = tuple(self.sizes.tolist()), self.pack.sets.centre.shape[1]
        for number, on_page in enumerate(np.split(order, np.bincount(pages[order]).cumsum()[:-1])):
            shared = self.pack.table, page(pattern, sizes, self.width, number, most)
            for places, found in run_blocks(self._traced, on_page, self._block, jobs, shared):
                mine, values = owner[places], unstacked(found, columns)
                yield places, self._finished(values, proposals.mechanism[mine], proposals.row[mine])

    def log_density(
        self, pattern: Pattern, proposals: Proposals[np.ndarray], length: int
    ) -> np.ndarray:
        """One row a proposal, with `length` jobs' points."""
        count = len(proposals.row)
        found = np.empty((count * length, JOB_POINTS))
        for places, values in self.at(pattern, proposals, np.full(count, length)):
            found[places] = values.log_density
        return found.reshape(count, -1)

    def _finished(
        self, values: Values[np.ndarray], mechanism: np.ndarray, row: np.ndarray
    ) -> Values[np.ndarray]:
        """Checked, and with what a known number of studies adds to the density."""
        if (theirs := self._has_user_code[mechanism]).any():
            undefined = mechanism[theirs & np.isnan(values.log_density).any(axis=1)]
            if len(undefined):
                name = self.mechanisms[undefined[0]].name
                raise InputError(
                    f"{name} must give a chance from 0 to 1 for every study and all parameters "
                    "within its bounds, over which the average integrates"
                )
        if (counts := self.pack.counts) is None:
            return values
        selects, of_count = self.selects[mechanism], np.empty_like(values.log_density)
        moments = values.missing[selects], values.missing_variance[selects]
        of_count[selects] = log_chance(counts.of_rows(row[selects]), *moments)
        of_count[~selects] = log_chance_at_random(counts.of_rows(row[~selects]))
        power = self.pack.sets.power[row, None]
        return values._replace(log_density=values.log_density + power * of_count)


# A tail is long if the log density drops by less than this at this distance, in SDs.
_PROBE, _SLIGHT_DROP = 6.0, 5.5


def _tasks(posteriors: Posteriors, priors: Priors) -> Proposals[np.ndarray]:
    """Each data set's tasks in turn, at the uncorrected fit with the prior's median selection."""
    pack, sets = posteriors.pack, posteriors.pack.sets
    each = [
        (index, sign, null, part.mechanism.directed or part.mechanism.model.has_user_code)
        for index, part in enumerate(priors.components)
        for sign in part.signs
        for null in priors.nulls
    ]
    mechanism, sign, null, directed = (np.tile(x, len(pack.rows)) for x in zip(*each, strict=True))
    row, columns = np.arange(len(pack.rows)).repeat(len(each)), sets.centre.shape[1]
    tau2 = pack.tau2[row] + null * sets.centre[row, 0] ** 2
    start = np.zeros((len(row), posteriors.width))
    start[:, columns] = np.hypot(np.arcsinh(tau2**0.5 / sets.typical_se[row]), sets.knee[row])
    sd = np.where(np.arange(posteriors.width) < posteriors.sizes[mechanism, None], 0.5, 1)
    sd[:, : columns + 1] = np.minimum((sets.studies * sets.power) ** -0.5, 1)[row, None]
    sd[null, 0] = 1
    return Proposals(
        mechanism=mechanism,
        row=row,
        sign=np.where(directed, sign, pack.lean[row]),
        null=null,
        centre=start,
        root=sd[:, None] * np.eye(posteriors.width),
        mode=np.zeros(len(row)),
        stretch=np.zeros(len(row)),
    )


def _at_modes(posteriors: Posteriors, tasks: Proposals[np.ndarray]) -> Proposals[np.ndarray]:
    """Laplace's method, from each task's start and from wherever its prior expects other modes."""
    far = [mechanism.prior.far_modes for mechanism in posteriors.mechanisms]
    width, columns = posteriors.width, posteriors.pack.sets.centre.shape[1]
    moves = np.zeros((len(far), 1 + max(map(len, far)), width))
    for index, modes in enumerate(far):
        for number, (effect, *rest) in enumerate(modes, 1):
            moves[index, number, [0, *range(columns, columns + len(rest))]] = effect, *rest
    lengths = np.array([1 + len(modes) for modes in far])[tasks.mechanism]
    task, move = runs(lengths)
    searches = chosen(tasks, task)

    def log_density(active: np.ndarray, centre: np.ndarray, root: np.ndarray) -> np.ndarray:
        trials = chosen(searches, active)._replace(centre=centre, root=root)
        return posteriors.log_density(stencil, trials, stencil_jobs(width))

    start = searches.centre + moves[searches.mechanism, move]
    used = np.arange(width) < posteriors.sizes[searches.mechanism, None]
    found = laplace(log_density, start, searches.root.diagonal(0, 1, 2), used)
    centre, root = spanning(*found, lengths)
    return tasks._replace(centre=centre, root=root)


def _stretch_over_tails(posteriors: Posteriors, tasks: Proposals[np.ndarray]) -> None:
    """Stretch the effect's coordinate where a posterior runs far out in it.

    If every result may have been reworked, the studies put no limit on the effect in one
    direction. Only the prior ends that tail, and the curvature at the mode does not show it.
    """
    reworks = np.array([mechanism.model.reworks_results for mechanism in posteriors.mechanisms])
    which = np.flatnonzero(reworks[tasks.mechanism] & ~tasks.null)
    if not len(which):
        return
    probes = chosen(tasks, which)
    sd = np.linalg.norm(probes.root[:, 0], axis=1)
    probes.root[:] = 0
    probes.root[:, 0, 0] = _PROBE / STEP * sd
    heights = posteriors.log_density(stencil, probes, stencil_jobs(posteriors.width))
    centre, above, below = np.fmax(heights[:, [0, 1, 1 + posteriors.width]], -np.inf).T
    long = np.maximum(above, below) > centre - _SLIGHT_DROP
    tasks.mode[which] = probes.centre[:, 0]
    tasks.stretch[which] = long * np.where(above > below, 1, -1) / sd


def first_proposals(posteriors: Posteriors, priors: Priors) -> Proposals[np.ndarray]:
    tasks = _at_modes(posteriors, _tasks(posteriors, priors))
    _stretch_over_tails(posteriors, tasks)
    return tasks
