"""`random_effects`: the usual meta-analysis, for one data set or many."""

from typing import Any

from jaxcopas.data.batch import each_data_set
from jaxcopas.data.checks import one_of
from jaxcopas.inference.pooling import METHODS, RandomEffects, pool


def random_effects(
    y: Any, se: Any = None, mask: Any = None, *, method: str = "ML"
) -> RandomEffects:
    """The usual meta-analysis, with no correction for publication bias.

    `method` is "ML" (the no-selection limit of `fit`), "REML", "DL" (DerSimonian–Laird) or
    "common" (τ = 0). Give one data set, or many as for `fit_batch`.
    """
    one_of(method, "method", METHODS)
    return each_data_set(RandomEffects, lambda block: pool(block, method), y, se, mask)
