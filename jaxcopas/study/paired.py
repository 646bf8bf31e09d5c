"""The difference between two estimators that saw the same data, with its Monte Carlo error.

To first order, a measure's error is the sum of one term from each replicate, its influence. The
error of a difference follows from the differences of those terms, in which shared luck cancels.
"""

from collections.abc import Sequence

import numpy as np

from jaxcopas.study.measures import Target, answers, counted
from jaxcopas.study.scoring import Columns
from jaxcopas.study.summary import Tally


def _on_the_mean(values: np.ndarray) -> np.ndarray:
    """Each value's influence on the mean of those that are not NaN."""
    present = ~np.isnan(values)
    return np.where(present, values - values[present].sum() / present.sum(), 0) / present.sum()


def _influences(chunks: Sequence[Columns], target: Target) -> Columns:
    parts = [counted(answers(rows, target)) for rows in chunks]
    found = {name: _on_the_mean(np.concatenate([p[name] for p in parts])) for name in parts[0]}
    errors = np.concatenate([rows[target.name] for rows in chunks]) - target.truth
    finite = errors[np.isfinite(errors)]
    errors[~np.isfinite(errors)] = np.nan
    found["bias"] = _on_the_mean(errors)
    for name, centre in (("sd", finite.sum() / len(finite)), ("rmse", 0)):
        root = np.sqrt(((finite - centre) ** 2).sum() / len(finite))
        # An estimator that never varies has no Monte Carlo error.
        found[name] = _on_the_mean((errors - centre) ** 2) / (2 * root or 1)
    return found


def paired(
    first: Sequence[Columns], second: Sequence[Columns], targets: Sequence[Target]
) -> dict[str, tuple[float, float]]:
    """First less second, from each one's rows in the same chunks, and each one's target."""
    measures, influences = [], []
    with np.errstate(all="ignore"):
        for chunks, target in zip((first, second), targets, strict=True):
            tally = Tally(target)
            for rows in chunks:
                tally.add(rows)
            measures.append(tally.measures())
            influences.append(_influences(chunks, target))
        found = {}
        for name in (name for name in measures[0] if name in measures[1]):
            gap = measures[0][name][0] - measures[1][name][0]
            terms = influences[0][name] - influences[1][name]
            error = np.sqrt(terms @ terms * len(terms) / np.float64(len(terms) - 1))
            found[name] = gap, error if np.isfinite(gap) else np.nan
    return found
