"""`random_effects`: the usual meta-analysis, for one data set or many."""

from numpy.typing import ArrayLike

from jaxcopas.data.checks import one_of
from jaxcopas.inference.pooling import METHODS, RandomEffects, pool_all
from jaxcopas.methods.arguments import AnyDataSets, Columns, data_sets, refuse_tracers

_INSTEAD = (
    "For many data sets, pass them all in one call. For its maximum likelihood fit as a pure JAX "
    "function, use jaxcopas.estimate with model=jaxcopas.models.NoSelection()."
)


def random_effects(
    y: AnyDataSets,
    se: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    *,
    method: str = "ML",
    moderators: "Columns | None" = None,
    cluster: "Columns | None" = None,
    knapp_hartung: bool = False,
) -> RandomEffects:
    """The usual meta-analysis or meta-regression, with no correction for publication bias.

    Parameters
    ----------
    y, se
        Effects and their standard errors. `y` alone may instead be `Studies`, a data frame or a
        fit. For many data sets, give a list of those or of (y, se) pairs, or two arrays of shape
        (data sets, studies).
    mask
        False where a study, or the padding of an array, is to be left out.
    method
        "ML" (the no-selection limit of `fit`), "REML", "DL" (DerSimonian–Laird) or "common"
        (τ = 0).
    moderators
        An array with one row a study, a dict of columns or a data frame; text is categorical.
        Beside a data frame, names of its columns. By default, those that the studies carry.
    cluster
        An id for each effect, or the name of a data frame's column. Intervals and tests then allow
        for dependence within a cluster.
    knapp_hartung
        Scale variances by the residuals, and use t for z. Cluster-robust intervals do both
        already, so with clusters this changes nothing.

    Returns
    -------
    RandomEffects
        Of numbers for one data set. Of arrays for many, with NaN where one is unusable.

    Examples
    --------
    >>> studies = jc.load_example("egger2001")
    >>> jc.random_effects(studies, method="REML")
    Uncorrected: theta = -0.767 (95% interval -1.182 to -0.351), p < 0.001
    Heterogeneity: tau = 0.541, Q = 47.1, I2 = 74%
    95% prediction interval: -1.905 to 0.372
    >>> jc.random_effects([studies, (studies.y[:8], studies.se[:8])]).theta.round(2)
    array([-0.75, -0.81])
    """
    one_of(method, "method", METHODS)
    refuse_tracers("random_effects", _INSTEAD, y, se, mask, moderators)
    data, studies = data_sets(y, se, mask, moderators, cluster)
    return pool_all(data, method, knapp_hartung, single=studies is not None)
