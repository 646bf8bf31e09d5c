"""What an estimator of a design is told of the missing studies."""

from dataclasses import replace

import numpy as np

from jaxcopas.data.batch import DataSets
from jaxcopas.data.batch.derived import knowing
from jaxcopas.data.errors import InputError
from jaxcopas.data.known import Known
from jaxcopas.study.settings import choice, listed

FACTS = ("N", "unpublished_se", "exempt")


def parse_knows(entry: object) -> tuple[str, ...] | None:
    if entry is None:
        return None
    return tuple(sorted({choice(fact, "each of knows", FACTS) for fact in listed(entry, "knows")}))


def told(data: DataSets, knows: tuple[str, ...] | None) -> DataSets:
    """The data sets with only those facts that the estimator `knows`."""
    if not knows:
        return data if data.known is None else knowing(data, None)
    truth, known = data.known, Known.nothing(data.sizes)
    if truth is None:
        # It may just be that no study of these is exempt.
        if knows == ("exempt",):
            return data
        fact = "N" if "N" in knows else "unpublished_se"
        raise InputError(f"an estimator knows {fact}, so the generator's result must have it")
    if "unpublished_se" in knows:
        # An empty list would say nothing, so where no study is missing, N says that.
        stated = np.where(truth.totals[:, 1:] == data.sizes[:, None], truth.totals, np.nan)
        known = replace(truth, stated=stated, exempt=known.exempt)
    if "N" in knows:
        known = replace(known, stated=truth.totals)
    if "exempt" in knows:
        known = replace(known, exempt=truth.exempt)
    return knowing(data, known)


def of_unpublished(data: DataSets, se: np.ndarray) -> DataSets:
    """With all that is true of the unpublished studies, whose `se` is NaN in every other slot."""
    count = np.isfinite(se).sum(axis=1)
    table = np.sort(se, axis=1)[:, : count.max()]
    total = np.column_stack([data.sizes + count] * 2).astype(float)
    known = replace(Known.nothing(data.sizes), stated=total, listed=count, unpublished_se=table)
    return knowing(data, known)
