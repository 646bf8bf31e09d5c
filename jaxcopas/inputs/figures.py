"""Studies from arrays of counts or means, as the members of `jaxcopas.sampling` hold them."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from operator import itemgetter

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxcopas.data.arms import Arms
from jaxcopas.data.arrays import checked_mask, numbers
from jaxcopas.data.batch import DataSets, Derived, Padded
from jaxcopas.data.errors import FEWEST_STUDIES, InputError
from jaxcopas.data.moderators import ColumnsLike
from jaxcopas.data.studies import Studies, checked_studies, complete_rows
from jaxcopas.likelihood.outcomes import Sampling
from jaxcopas.read.measures import transform_of


def has_many(given: Sampling) -> bool:
    return any(np.ndim(figure) > 1 for figure in given.figures())


def with_arms(studies: Studies, arms: Arms) -> Studies:
    transform = transform_of(arms.measure)
    return replace(studies, measure=arms.measure, transform=transform, summaries=arms.summaries)


def _checked(given: Sampling, mask: ArrayLike | None) -> tuple[Sampling[np.ndarray], np.ndarray]:
    """The figures in one shape, and which studies to use. A table that says nothing is left out."""
    arrays = [numbers(figure, name) for name, figure in vars(given).items()]
    try:
        *arrays, used = np.broadcast_arrays(*arrays, checked_mask(True if mask is None else mask))
    except ValueError:
        shapes = ", ".join(str(np.shape(each)) for each in (*arrays, mask) if each is not None)
        raise InputError(f"the figures and any mask must have one shape, not {shapes}") from None
    figures = type(given)(*arrays)
    if (wrong := np.argwhere(used & ~figures.is_possible)).size:
        at = tuple(wrong[0].tolist())
        values = ", ".join(f"{name} = {each[at]:g}" for name, each in vars(figures).items())
        raise InputError(
            f"the study at index {', '.join(map(str, at))} has {values}; they must be {given.rule}"
        )
    return figures, used & figures.is_informative


def studies_from(
    given: Sampling,
    mask: ArrayLike | None,
    moderators: "ColumnsLike | None",
    cluster: "ColumnsLike | None",
    labels: Iterable[Hashable] | None = None,
    fewest: int = FEWEST_STUDIES,
) -> Studies:
    """One data set."""
    figures, used = _checked(given, mask)
    with np.errstate(all="ignore"):
        y, se = figures.reported()
    design = {"moderators": moderators, "cluster": cluster}
    studies = checked_studies(y, se, labels, used, **design, fewest=fewest)
    used = used & complete_rows(moderators, cluster, used.shape)
    return with_arms(studies, jax.tree.map(itemgetter(used), figures).arms)


class _WithFigures(Derived):
    def __init__(self, data: DataSets, figures: Sampling[np.ndarray]) -> None:
        super().__init__(data)
        self._figures, self.measures = figures, np.full(len(data), figures.measure)

    def flat_figures(self, rows: np.ndarray) -> np.ndarray:
        used = self.slots(rows)
        return jax.tree.map(lambda figure: figure[rows][used], self._figures).arms.figures


def data_sets_from(
    given: Sampling,
    mask: ArrayLike | None,
    moderators: "ColumnsLike | None",
    cluster: "ColumnsLike | None",
) -> DataSets:
    """Many data sets, from figures of shape (data sets, studies)."""
    figures, used = _checked(given, mask)
    with np.errstate(all="ignore"):
        y, se = figures.reported()
    return _WithFigures(Padded(y, se, used, moderators, cluster), figures)
