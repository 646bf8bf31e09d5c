"""Where importance sampling begins: a first proposal for each task.

A task is a data set under one mechanism, with a direction, and with or without an effect.
"""

import numpy as np

from jaxcopas.methods.average.density.patterns import STEP, stencil, stencil_jobs
from jaxcopas.methods.average.density.posterior import Proposals
from jaxcopas.methods.average.integration.jobs import Posteriors, chosen, runs
from jaxcopas.methods.average.integration.peaks import laplace, spanning
from jaxcopas.methods.average.priors import Priors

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
        peak=np.zeros(len(row)),
        stretch=np.zeros(len(row)),
    )


def _at_peaks(posteriors: Posteriors, tasks: Proposals[np.ndarray]) -> Proposals[np.ndarray]:
    """Laplace's method, from each task's start and from wherever its prior expects other peaks."""
    far = [mechanism.prior.far_peaks for mechanism in posteriors.mechanisms]
    width, columns = posteriors.width, posteriors.pack.sets.centre.shape[1]
    moves = np.zeros((len(far), 1 + max(map(len, far)), width))
    for index, peaks in enumerate(far):
        for number, (effect, *rest) in enumerate(peaks, 1):
            moves[index, number, [0, *range(columns, columns + len(rest))]] = effect, *rest
    lengths = np.array([1 + len(peaks) for peaks in far])[tasks.mechanism]
    task, move = runs(lengths)
    climbs = chosen(tasks, task)

    def log_density(active: np.ndarray, centre: np.ndarray, root: np.ndarray) -> np.ndarray:
        trials = chosen(climbs, active)._replace(centre=centre, root=root)
        return posteriors.log_density(stencil, trials, stencil_jobs(width))

    start = climbs.centre + moves[climbs.mechanism, move]
    used = np.arange(width) < posteriors.sizes[climbs.mechanism, None]
    found = laplace(log_density, start, climbs.root.diagonal(0, 1, 2), used)
    centre, root = spanning(*found, lengths)
    return tasks._replace(centre=centre, root=root)


def _stretch_over_tails(posteriors: Posteriors, tasks: Proposals[np.ndarray]) -> None:
    """Stretch the effect's coordinate where a posterior runs far out in it.

    If every result may have been reworked, the studies put no limit on the effect in one
    direction. Only the prior ends that tail, and the curvature at the peak does not show it.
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
    tasks.peak[which] = probes.centre[:, 0]
    tasks.stretch[which] = long * np.where(above > below, 1, -1) / sd


def first_proposals(posteriors: Posteriors, priors: Priors) -> Proposals[np.ndarray]:
    tasks = _at_peaks(posteriors, _tasks(posteriors, priors))
    _stretch_over_tails(posteriors, tasks)
    return tasks
