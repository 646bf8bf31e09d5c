"""Data sets as a selection model sees them, each with its own likelihood or the normal one."""

from collections.abc import Iterator
from dataclasses import fields
from functools import cache, cached_property

import jax
import numpy as np

from jaxcopas import sampling as members
from jaxcopas.data.arms import ROLES
from jaxcopas.data.batch import DataSets, Derived, ProgramBlock, padded_width
from jaxcopas.data.errors import Status
from jaxcopas.data.exports import homes
from jaxcopas.likelihood.outcomes import Sampling
from jaxcopas.optimize.problem import Knowledge

SAMPLINGS = ("own", "normal")
_NO_MAXIMUM = "every table has a zero cell, which can leave their own likelihood without a maximum"
_DISAGREE = "the effects and standard errors are not those that the groups' figures give"


@cache
def kinds() -> dict[str, type[Sampling[np.ndarray]]]:
    """The members of `jaxcopas.sampling`, by their effect measure."""
    every = (getattr(members, name) for name in homes(members.__name__))
    return {kind.measure: kind for kind in every}


class Sampled(Derived):
    """Where a data set has its own likelihood, each standard error is that at no effect.

    The usual one depends on the result, which a selection model would take for selection.
    `own` says which data sets those are, and `obstacles` why any others with figures are not.
    """

    def __init__(self, data: DataSets, sampling: str) -> None:
        super().__init__(data.reported if isinstance(data, Sampled) else data)
        self.own, self.obstacles = np.zeros(len(data), bool), np.full(len(data), "", object)
        if sampling == "normal" or self.measures is None:
            return
        for measure in kinds():
            rows = np.flatnonzero((self.measures == measure) & (self.status == Status.OK))
            for _, places in self.reported.slab_places(rows):
                self._choose(rows[places])

    @property
    def reported(self) -> DataSets:
        """The data sets as the user gave them."""
        return self._source

    def _choose(self, rows: np.ndarray) -> None:
        studies, starts = self.flat_sampling(rows), np.cumsum(self.sizes[rows]) - self.sizes[rows]
        with np.errstate(all="ignore"):
            agree = studies.is_possible & studies.is_informative
            agree &= studies.agrees_with(*self.reported.flat(rows))
        known = np.logical_and.reduceat(np.isfinite(studies.figures()).all(axis=0), starts)
        agree = np.logical_and.reduceat(agree, starts)
        has_maximum = np.logical_or.reduceat(studies.is_interior, starts)
        self.own[rows] = agree & has_maximum
        self.obstacles[rows[known & ~has_maximum]] = _NO_MAXIMUM
        self.obstacles[rows[known & ~agree]] = _DISAGREE

    def kind(self, row: int) -> type[Sampling[np.ndarray]] | None:
        """The likelihood of one data set, or None for the normal one."""
        return kinds()[self.measures[row]] if self.measures is not None and self.own[row] else None

    def nouns(self, rows: np.ndarray) -> np.ndarray:
        """What output calls the likelihood of each."""
        return np.array([kind.noun if kind else "normal" for kind in map(self.kind, rows)], object)

    def flat_sampling(self, rows: np.ndarray) -> Sampling[np.ndarray]:
        """The figures of data sets that have one measure, end to end."""
        assert self.measures is not None
        kind = kinds()[self.measures[rows[0]]]
        columns = dict(zip(ROLES, self.flat_figures(rows).T, strict=True))
        columns["g"] = self.reported.flat(rows)[0]
        return kind(*(columns[field.name] for field in fields(kind)))  # type: ignore[arg-type]

    def sampling_block(self, rows: np.ndarray, width: int) -> Sampling[np.ndarray] | None:
        """For one of `groups`, laid out as `block` is. Each row's first study fills its padding."""
        if not self.own[rows[0]]:
            return None
        sizes = self.sizes[rows, None]
        places = np.cumsum(sizes)[:, None] - sizes + np.arange(width) * (np.arange(width) < sizes)
        return jax.tree.map(lambda figure: figure[places], self.flat_sampling(rows))

    def by_likelihood(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """The positions in `rows` that share each likelihood."""
        names = np.where(self.own[rows], "" if self.measures is None else self.measures[rows], "")
        return (np.flatnonzero(names == name) for name in np.unique(names))

    def groups(self, rows: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """The data sets of a group share their likelihood as well as their width."""
        for width, places in super().groups(rows):
            if self.own[rows[places]].any():
                yield from ((width, places[some]) for some in self.by_likelihood(rows[places]))
            else:
                yield width, places

    def flat(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        y, se = self.reported.flat(rows)
        if not self.own[rows].any():
            return y, se
        owners, se = np.repeat(np.arange(len(rows)), self.sizes[rows]), se.copy()
        for some in self.by_likelihood(rows):
            if self.own[rows[some[0]]]:
                se[np.isin(owners, some)] = self.flat_sampling(rows[some]).null_se
        return y, se

    def program_block(self, rows: np.ndarray, width: int, size: int) -> ProgramBlock:
        if self.own[rows[0]]:
            return self.block(rows, width)
        return super().program_block(rows, width, size)

    # The source would test the standard errors as reported.
    passing = DataSets.passing

    @cached_property
    def _usable_se(self) -> np.ndarray:
        assert self.known is not None
        se = self.known.usable_se(bool(self.moderator_names))
        spare = padded_width(np.array(se.shape[1])) - se.shape[1] if se.size else 0
        return np.pad(se, ((0, 0), (0, spare)), constant_values=np.nan)

    @cached_property
    def _knows(self) -> tuple[bool, bool, bool]:
        """Which fields of `Knowledge` any data set needs. An exact N is held instead."""
        if (known := self.known) is None:
            return False, False, False
        bounded = known.bounds_total.any() and not known.is_exact.all()
        return bool(known.exempt.any()), bool(bounded), self._usable_se.size > 0

    def knowledge_block(self, rows: np.ndarray, width: int) -> Knowledge[np.ndarray]:
        """Laid out as `block` is."""
        if self.known is None:
            return Knowledge()
        exempts, bounds, lists = self._knows
        return Knowledge(
            exempt=self.known.exempt_block(rows, width) if exempts else None,
            total=self.known.of_rows(rows).totals if bounds else None,
            unpublished_se=self._usable_se[rows] if lists else None,
        )

    def tested(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        """One data set's y and se, such that y/se is the z of each study's reported test."""
        rows = np.array([row])
        y, se = self.flat(rows)
        return (self.flat_sampling(rows).z * se if self.own[row] else y), se
