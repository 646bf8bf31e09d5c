"""Moderators and cluster ids: columns of numbers or categories, their coding and their checks."""

from jaxcopas.data.moderators.checks import identifies_slopes
from jaxcopas.data.moderators.clusters import cluster_ids, fewest_clusters
from jaxcopas.data.moderators.coded import ColumnsLike, Moderators, moderators_from
from jaxcopas.data.moderators.coding import Coding, ModeratorValues

__all__ = [
    "Coding",
    "ColumnsLike",
    "ModeratorValues",
    "Moderators",
    "cluster_ids",
    "fewest_clusters",
    "identifies_slopes",
    "moderators_from",
]
