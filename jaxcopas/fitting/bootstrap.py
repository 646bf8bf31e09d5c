"""Calibrate a likelihood-ratio test by refitting data sets drawn from its null fit."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from jaxcopas.data.batch import pieces
from jaxcopas.data.batch_building import listed_batch
from jaxcopas.data.errors import FEWEST_STUDIES, warn
from jaxcopas.data.known import as_table
from jaxcopas.data.moderators import moderators_from
from jaxcopas.data.studies import Studies
from jaxcopas.fitting import kernels
from jaxcopas.fitting.batching import fit_all
from jaxcopas.fitting.drawing import moderators_of, population_of
from jaxcopas.fitting.engine import Fitted
from jaxcopas.fitting.profiles import held_maxima, statistic
from jaxcopas.likelihood.parameters import COUNTS
from jaxcopas.optimize.problem import Optima

# Statistics this close count as equal: many are exactly 0, up to rounding.
_TIE = 1e-6
_BATCH_STUDIES = 1 << 15


class _Replicate(NamedTuple):
    """A drawn data set, and what would be known of it."""

    studies: Studies
    totals: np.ndarray
    exempt: np.ndarray
    unpublished_se: np.ndarray


class _Resampler:
    """Draws from one null fit. With `weights` for s, the studies' number and s are drawn too."""

    def __init__(
        self, rng: np.random.Generator, null: Fitted, index: int, weights: np.ndarray | None
    ) -> None:
        data, row = null.data, null.rows[index]
        self.rng, self.population = rng, population_of(null, index)
        self.N = null.estimate("N")[index]
        self.weights = None if weights is None else weights[: data.sizes[row]]
        self.moderators = moderators_of(null, index) if null.options.slopes else None
        self.totals = data.totals[row] if data.bounds_total[row] else np.full(2, np.nan)
        self.listed = data.usable_se(np.array([row]))[0]

    @cached_property
    def _chances(self) -> np.ndarray:
        return self.population.chances()

    def _lots(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which studies appear, the quantile of each one's result, and the listed studies' se."""
        rng, se, listed = self.rng, self.population.se, self.listed
        if self.weights is None:
            return np.arange(len(se)), rng.random(len(se)), listed
        published, n = self.weights * self._chances, 0
        # Only data sets that can be fitted are ever tested.
        while n < FEWEST_STUDIES:
            n = rng.binomial(round(self.N), min(published.sum(), 1))
        chosen = rng.choice(len(se), n, p=published / published.sum())
        if len(listed):
            # As large a share of the unpublished studies has a known precision as in the data.
            total, lost = max(self.totals[0], n), self.weights - published
            share = len(listed) / (total - len(se))
            listed = rng.choice(se, round(share * (total - n)), p=lost / lost.sum())
        return chosen, rng.random(n), listed

    def replicates(self, count: int) -> Iterator[_Replicate]:
        """The next so many. They are the same however many are asked for at a time."""
        chosen, uniform, listed = zip(*(self._lots() for _ in range(count)), strict=True)
        drawn, end = self.population.draw(np.hstack(chosen), np.hstack(uniform), True), 0
        for some, unpublished_se in zip(chosen, listed, strict=True):
            part, end = slice(end, end + len(some)), end + len(some)
            summaries = {role: values[part] for role, values in drawn.summaries.items()}
            studies = replace(drawn, y=drawn.y[part], se=drawn.se[part], summaries=summaries)
            if self.moderators is not None:
                studies = replace(studies, moderators=moderators_from(self.moderators[some]))
            totals = np.maximum(self.totals, len(some))
            yield _Replicate(studies, totals, self.population.exempt[some], unpublished_se)


def _null_statistics(
    fitted: Fitted, owners: np.ndarray, drawn: list[_Replicate], held: np.ndarray
) -> np.ndarray:
    """The statistic of each drawn data set, or NaN if a search failed."""
    studies, totals, exempt, unpublished_se = zip(*drawn, strict=True)
    data = listed_batch(studies)
    if fitted.data.is_informed[fitted.rows[owners]].any():
        data = data.knowing(np.array(totals), as_table(unpublished_se), as_table(exempt, 0) > 0)
    refit = fit_all(data, fitted.options.for_refit(fitted.rows[owners]))
    values = statistic(refit, held_maxima(refit, held[owners]).loglik)
    return np.where(refit.status == 0, values, np.nan)


def bootstrap_p_values(
    fitted: Fitted, held: np.ndarray, null: Optima, replicates: int, key: jax.Array, progress: bool
) -> np.ndarray:
    """(1 + replicates at least as extreme) / (1 + replicates), for each data set."""
    observed = statistic(fitted, null.loglik)
    testable = np.flatnonzero(np.isfinite(observed))
    # N, α and the curve bear on which studies are seen, so a test of them draws that too.
    options = fitted.options
    tested = dict(zip(options.names, held.T, strict=True))
    bearing = (~np.isnan(tested[name]) for name in (*COUNTS, *options.model.curve))
    redraws = options.method == "full" and (
        any(map(np.any, bearing)) or options.hold.keys() & COUNTS
    )
    # Each data set may know its own total, whatever the others do.
    counted = fitted.data.knows_total[fitted.rows] & ~fitted.engine.is_conditional(fitted.rows)
    redrawn = counted | bool(redraws)
    held = np.where(np.array(options.names) == "N", held.round(), held)
    weights: dict[int, np.ndarray] = {}
    at_null = Fitted(fitted.engine, fitted.rows, null, fitted.status)
    if fitted.data.clustered:
        warn("the bootstrap draws independent effects, so with clusters its p-value is too small")
    if redrawn.any():
        for at, (mass, _) in at_null.each(kernels.weights, kernel_options=True):
            weights |= {i: row for i, row in zip(at, np.asarray(mass), strict=True) if redrawn[i]}

    seed = np.asarray(jax.random.key_data(key)).tolist()
    extreme, failed, current = np.zeros(len(observed)), 0, -1
    size = _BATCH_STUDIES // fitted.data.sizes[fitted.rows[testable]].max(initial=1) + 1
    total = len(testable) * replicates
    with tqdm(total=total, desc="Bootstrap", unit=" fits", delay=1, disable=not progress) as bar:
        for numbers in pieces(range(total), min(size, 1024)):
            owners = testable[np.array(numbers) // replicates]
            drawn: list[_Replicate] = []
            for owner, count in zip(*np.unique(owners, return_counts=True), strict=True):
                if owner != current:
                    current, rng = owner, np.random.default_rng([*seed, owner])
                    resampler = _Resampler(rng, at_null, owner, weights.get(owner))
                drawn += resampler.replicates(count)
            values = _null_statistics(fitted, owners, drawn, held)
            np.add.at(extreme, owners, ~(values < observed[owners] - _TIE))
            failed += np.isnan(values).sum()
            bar.update(len(owners))
    if failed:
        warn(f"{failed:,} of {total:,} bootstrap fits failed, and count against rejection")
    impossible = np.where(np.isinf(observed), 0, np.nan)
    return np.where(np.isfinite(observed), (1 + extreme) / (1 + replicates), impossible)
