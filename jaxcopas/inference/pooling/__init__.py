"""The uncorrected common-effect and random-effects models, with moderators and clusters."""

from jaxcopas.inference.pooling.clusters import cluster_allowance
from jaxcopas.inference.pooling.estimates import (
    Coefficient,
    RandomEffects,
    theta_in_words,
    theta_interval,
)
from jaxcopas.inference.pooling.fitting import pool, pool_all, uncorrected
from jaxcopas.inference.pooling.heterogeneity import METHODS

__all__ = [
    "METHODS",
    "Coefficient",
    "RandomEffects",
    "cluster_allowance",
    "pool",
    "pool_all",
    "theta_in_words",
    "theta_interval",
    "uncorrected",
]
