"""`random_effects`: the usual meta-analysis, for one data set or many."""

from typing import Any

from jaxcopas.data.checks import one_of
from jaxcopas.inference.pooling import METHODS, RandomEffects, pool_all
from jaxcopas.methods.arguments import data_sets


def random_effects(
    y: Any,
    se: Any = None,
    mask: Any = None,
    *,
    method: str = "ML",
    moderators: Any = None,
    cluster: Any = None,
    knapp_hartung: bool = False,
) -> RandomEffects:
    """The usual meta-analysis or meta-regression, with no correction for publication bias.

    Parameters
    ----------
    y, se, mask
        One data set, or many as for `fit_batch`.
    method
        "ML" (the no-selection limit of `fit`), "REML", "DL" (DerSimonian–Laird) or "common"
        (τ = 0).
    moderators
        An array with one row a study, a dict of columns or a data frame; text is categorical.
        By default, those that the studies carry.
    cluster
        An id for each effect. Intervals and tests then allow for dependence within a cluster.
    knapp_hartung
        Scale variances by the residuals, and use t for z. Cluster-robust intervals do both
        already, so with clusters this changes nothing.
    """
    one_of(method, "method", METHODS)
    data, studies = data_sets(y, se, mask, moderators, cluster)
    return pool_all(data, method, knapp_hartung, single=studies is not None)
