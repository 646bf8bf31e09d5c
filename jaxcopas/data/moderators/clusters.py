"""Which effects are dependent."""

from collections.abc import Hashable

import numpy as np

from jaxcopas.data.errors import InputError
from jaxcopas.data.marks import is_ditto
from jaxcopas.data.moderators.coded import ColumnsLike
from jaxcopas.data.moderators.columns import Column, Namer, as_array, is_absent, refuse_ditto

# From here on a float cannot tell neighbouring whole numbers apart.
LEAST_ROUNDED_ID = 2.0**53


def _is_no_id(cell: Hashable) -> bool:
    return is_absent(cell) or (isinstance(cell, str) and is_ditto(cell))


def cluster_ids(cluster: ColumnsLike) -> np.ndarray:
    """A number for each id, NaN where it is missing. Ids are only compared, never rounded."""
    array = as_array(cluster)
    if array.dtype.kind in "biuf":
        codes = np.unique(np.asarray(array), return_inverse=True)[1].reshape(array.shape)
        return np.where(np.isnan(np.asarray(array)) | np.ma.getmaskarray(array), np.nan, codes)
    seen: dict[Hashable, int] = {}
    try:
        ids = [np.nan if _is_no_id(x) else seen.setdefault(x, len(seen)) for x in array.ravel()]
    except TypeError:
        raise InputError("cluster must hold one number or name for each study") from None
    return np.array(ids, dtype=float).reshape(array.shape)


def fewest_clusters(slopes: int) -> int:
    """One for θ, one for each slope, and one more to estimate the variation between clusters."""
    return slopes + 2


def checked_cluster(cluster: ColumnsLike, mask: np.ndarray, name: Namer, slopes: int) -> np.ndarray:
    """Codes from 0 for the clusters of the studies in `mask`."""
    ids, given = Column(cluster_ids(cluster)).take(mask, "the cluster"), as_array(cluster)
    if given.dtype.kind == "f" and (np.abs(given[mask]) >= LEAST_ROUNDED_ID).any():
        raise InputError(
            "the cluster ids are floats too long to keep their last digits, so different ones may "
            "have merged; give them as integers or text"
        )
    refuse_ditto(given[mask], "the cluster")
    ids.require_finite("the cluster", name)
    distinct, codes = np.unique(ids.values, return_inverse=True)
    if len(distinct) < fewest_clusters(slopes):
        raise InputError(
            f"at least {fewest_clusters(slopes)} clusters are needed"
            f"{' with these moderators' if slopes else ''}, but there are {len(distinct)}"
        )
    codes.flags.writeable = False
    return codes
