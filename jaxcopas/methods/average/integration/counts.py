"""What a known number of studies says about each draw of the parameters.

Each study that is seen stands for a geometric number of unseen ones. With a flat prior for log N
and Haldane's for the distribution of s, the likelihood is the conditional one times the chance that
those numbers sum to what is known. The sum is taken as negative binomial, with its own mean and
variance, which is exact if all the studies have one chance of publication.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcopas.data.known import Known

# Studies that are lost at random and only bounded in number are at most this many times those seen.
_MOST_AT_RANDOM = 10
_TINY = 1e-100


class Counts(NamedTuple):
    """One entry a data set: how many studies could have gone missing but were `published`, how many
    unpublished ones are `precise`, of known se, and the `least` and the `most` that are unseen.
    """

    published: np.ndarray
    precise: np.ndarray
    least: np.ndarray
    most: np.ndarray

    @classmethod
    def of(cls, known: Known, precise: np.ndarray) -> "Counts":
        least, most = known.totals.T - known.sizes - precise
        return cls(known.sizes - known.exempt.sum(axis=1), precise, least, most)

    def of_rows(self, rows: np.ndarray) -> "Counts":
        """As columns, to go with the points of each row."""
        return Counts(*(field[rows, None] for field in self))

    @property
    def unseen_share(self) -> np.ndarray:
        """The share of the unpublished studies whose precision is not known."""
        return np.where(self.precise > 0, self.least / np.maximum(self.least + self.precise, 1), 1)


def log_chance(counts: Counts, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """That the number unseen is as known, when it has this mean and variance."""
    mean = np.maximum(mean, _TINY)
    # By Cauchy and Schwarz, equal chances give the least variance.
    excess = np.maximum(variance - mean, mean**2 / np.maximum(counts.published + counts.precise, 1))
    size, miss = mean**2 / excess, excess / (mean + excess)
    least, most = counts.least, counts.most
    ways = special.gammaln(least + size) - special.gammaln(size) - special.gammaln(least + 1)
    exactly = ways + size * np.log1p(-miss) + least * np.log(miss)
    if (least == most).all():
        return exactly

    def at_least(count: np.ndarray) -> np.ndarray:
        inside = special.betainc(np.clip(count, 1, 1e15), size, miss)
        return np.where(count > 0, np.where(count < np.inf, inside, 0), 1)

    # Far in a tail the difference is lost to rounding, and the first term alone is nearly all.
    return np.maximum(np.log(np.maximum(at_least(least) - at_least(most + 1), 1e-300)), exactly)


def log_chance_at_random(counts: Counts) -> np.ndarray:
    """`log_chance` if all the studies had one chance of publication, uniform from 0 to 1.

    Where no study is known to be missing, none is.
    """
    n, missing = np.maximum(counts.published, 1), counts.least + counts.precise
    ways = -special.betaln(counts.least + 1, n + counts.precise) - np.log(n + missing)
    exactly = ways + special.betaln(n + 1, missing + 1)
    exactly += special.xlogy(counts.least, counts.unseen_share)
    between = np.log(n / (n + counts.least) - n / (n + counts.most + 1))
    return np.where(missing > 0, np.where(counts.least == counts.most, exactly, between), 0)


def missing_at_random(counts: Counts, noise: np.ndarray) -> np.ndarray:
    """Draws of N − n, whose posterior is then proportional to 1/N²."""
    n = np.maximum(counts.published, 1)
    least = n + counts.least
    most = np.maximum(np.minimum(n + counts.most, _MOST_AT_RANDOM * n), least)
    unseen = 1 / (1 / least + special.ndtr(noise) * (1 / most - 1 / least)) - n
    return counts.precise + np.where(counts.least > 0, unseen, 0)


def missing_within(
    counts: Counts, mean: np.ndarray, variance: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Draws of N − n from the log-normal with this mean and variance, cut to size."""
    squared = np.log1p(np.maximum(variance, 0) / np.maximum(mean, 1e-9) ** 2)
    centre, spread = np.log(np.maximum(mean, _TINY)) - squared / 2, np.sqrt(squared)
    with np.errstate(all="ignore"):
        low, high = ((np.log(end) - centre) / spread for end in (counts.least, counts.most))
        beyond = special.ndtr(-high) + special.ndtr(-noise) * (
            special.ndtr(-low) - special.ndtr(-high)
        )
        unseen = np.exp(centre - spread * special.ndtri(beyond))
    unseen = np.where(np.isfinite(unseen), unseen, counts.least)
    return counts.precise + np.clip(unseen, counts.least, counts.most)
