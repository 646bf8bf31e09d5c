"""The draws behind the derivatives, which need more of them near τ = 0 than the means do."""

import math
from collections.abc import Iterable
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import softmax

from jaxcopas.inference.pooling.regression import regress
from jaxcopas.methods.average.density.patterns import JOB_POINTS, WIDER, log_proposal, student
from jaxcopas.methods.average.density.posterior import Proposals
from jaxcopas.methods.average.density.table import TAU
from jaxcopas.methods.average.derivatives.scores import Draws
from jaxcopas.methods.average.integration.jobs import Posteriors
from jaxcopas.methods.average.integration.pack import Pack
from jaxcopas.methods.average.integration.peaks import log_volume
from jaxcopas.methods.average.integration.sampling import Sampler
from jaxcopas.methods.average.mechanisms import Mechanism

_FEWEST_DRAWS = 64
_WEIGHTLESS = 1e-30
# Each task's draws are cut into this many runs, whose scatter gives the error.
RUNS = 8


class _Weighted(NamedTuple):
    """Draws whose weights sum to their task's evidence, and the mean of N − n at each.

    `progress` runs from 0 to 1 through each proposal's points. Any stretch of them is well spread.
    """

    draws: Draws[np.ndarray]
    log_weight: np.ndarray
    missing: np.ndarray
    progress: np.ndarray


class Sample(NamedTuple):
    """A data set's draws, end to end. `values` has the rows of a summary."""

    by_mechanism: list[tuple[Mechanism, Draws[np.ndarray]]]
    weights: np.ndarray
    values: np.ndarray
    run: np.ndarray


def _common_effect(y: np.ndarray, se: np.ndarray, x: np.ndarray) -> np.ndarray:
    block = y[None], se[None], np.ones((1, len(y)), bool)
    return regress(block, x[None], np.zeros(1)).coefficients[0]


def _near_common_effect(
    pack: Pack, tasks: Proposals[np.ndarray], common: np.ndarray
) -> Proposals[np.ndarray]:
    """Wide proposals about a small τ and the common-effect estimates of the coefficients."""
    sets, columns = jax.tree.map(itemgetter(tasks.row[0]), pack.sets), len(common)
    shifts = tasks.sign[:, None] * (common - sets.centre) / sets.typical_se
    centre, sd = np.zeros_like(tasks.centre), np.ones_like(tasks.centre)
    # A shift is measured in a unit that grows with τ, so a long one is the less sure.
    centre[:, :columns] = 0.9 * shifts
    sd[:, :columns] = np.hypot((sets.studies * sets.power) ** -0.5, 0.1 * shifts)
    centre[:, columns] = sd[:, columns] = 2 * sets.knee
    centre[tasks.null, 0], sd[tasks.null, 0] = 0, 1
    return tasks._replace(centre=centre, root=sd[:, None] * np.eye(sd.shape[1]))


def _from_two(posteriors: Posteriors, pair: Proposals[np.ndarray], count: int) -> _Weighted:
    """`count` new draws from a task's first proposal, and a quarter as many from its second."""
    size, counts = int(posteriors.sizes[pair.mechanism[0]]), (count, count // 4)
    both = list(zip(pair.centre[:, :size, None], pair.root[:, :size, :size], counts, strict=True))
    points = np.hstack(
        [centre + root @ student(size, posteriors.width, n)[:size] for centre, root, n in both]
    )
    log_intensities = [
        log_proposal(np.einsum("ij,jd->id", np.linalg.inv(WIDER * root), points - centre))
        + (np.log(n) - log_volume(root))
        for centre, root, n in both
    ]
    places, blocks = zip(
        *posteriors.at(student, pair, -(-np.array(counts) // JOB_POINTS)), strict=True
    )
    jobs, total = np.unique(np.concatenate(places), return_index=True)[1], sum(counts)

    def by_draw(parts: Iterable[np.ndarray]) -> np.ndarray:
        whole = np.moveaxis(np.concatenate(list(parts))[jobs], -1, 1)
        return whole.reshape(-1, *whole.shape[2:])[:total]

    coefficients = by_draw(block.coefficients for block in blocks)
    draws = Draws(
        coefficients=coefficients,
        tau=by_draw(block.rows[:, TAU] for block in blocks),
        normals=points[coefficients.shape[1] + 1 :].T,
        sign=np.full(total, pair.sign[0]),
        null=np.full(total, pair.null[0]),
    )
    log_density = np.fmax(by_draw(block.log_density for block in blocks), -np.inf)
    return _Weighted(
        draws=draws,
        log_weight=log_density - np.logaddexp(*log_intensities),
        missing=by_draw(block.missing for block in blocks),
        progress=np.concatenate([np.arange(n) / n for n in counts]),
    )


def new_sample(sampler: Sampler, place: int, wanted: np.ndarray) -> Sample:
    """New draws for one data set, about `wanted` for each task, from two proposals each.

    Near τ = 0 a precise study's derivative is huge, so a tail there can be too light to move the
    means and still move their derivatives.
    """
    pack, by_mechanism, parts = sampler.pack, [], []
    fitted = sampler.proposals(place * len(wanted) + np.arange(len(wanted)))
    wide = _near_common_effect(pack, fitted, _common_effect(*studies_of(pack, place)))
    pairs = jax.tree.map(lambda *each: np.stack(each, axis=1), fitted, wide)
    for index, mechanism in enumerate(sampler.posteriors.mechanisms):
        own = []
        for task in np.flatnonzero((sampler.mechanism == index) & (wanted > 0)).tolist():
            count = 2 ** round(math.log2(max(wanted[task], _FEWEST_DRAWS)))
            found = _from_two(sampler.posteriors, jax.tree.map(itemgetter(task), pairs), count)
            own.append(found._replace(log_weight=found.log_weight + sampler.log_prior[task]))
        if own:
            parts.append(jax.tree.map(lambda *each: np.concatenate(each), *own))
            by_mechanism.append((mechanism, parts[-1].draws))
    coefficients = np.hstack([part.draws.sign * part.draws.coefficients.T for part in parts])
    tau = np.concatenate([part.draws.tau for part in parts])
    missing = np.concatenate([part.missing for part in parts])
    weights = softmax(np.concatenate([part.log_weight for part in parts]))
    # A new study's true effect has the mean effect as its mean.
    values = [missing, coefficients[0], tau, *pack.sets.contrasts[place] @ coefficients]
    return Sample(
        by_mechanism=by_mechanism,
        weights=np.where(weights < _WEIGHTLESS, 0, weights),
        values=np.array(values),
        run=(RUNS * np.concatenate([part.progress for part in parts])).astype(int),
    )


def studies_of(pack: Pack, place: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """y, se and the standardised moderators of one data set."""
    first, table = pack.sets.first[place], pack.table
    own = slice(first, first + pack.sets.studies[place])
    columns = np.stack([np.asarray(c)[own] for c in (table.y, table.se, *table.moderators)], axis=1)
    return columns[:, 0], columns[:, 1], columns[:, 2:]
