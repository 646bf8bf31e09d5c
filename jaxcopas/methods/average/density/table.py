"""The data sets as the traced code sees them.

Studies lie end to end in a table of fixed length, so one program serves data sets of every size.
"""

from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jax import Array

from jaxcopas.likelihood.outcomes import Sampling

# The rows of a summary. With moderators, θ and the slopes follow.
MISSING = 0
PREDICTION = 1
TAU = 2
EFFECT = 3

# JAX arrays while traced, and NumPy arrays outside.
Column = TypeVar("Column", bound=Array | np.ndarray)


class Sets(NamedTuple, Generic[Column]):
    """One entry a data set. `centre` and `prior_scale` are for the effect and each slope.

    `contrasts` turn the effect and the standardised slopes into the effect, θ and β, whose spread
    clusters `widen`. `origin` is a rough value for each row of a summary.
    """

    first: Column
    studies: Column
    nodes: Column
    unit: Column
    least_se: Column
    most_se: Column
    typical_se: Column
    knee: Column
    centre: Column
    prior_scale: Column
    tau_scale: Column
    power: Column
    contrasts: Column
    widen: Column
    origin: Column


class KnownTable(NamedTuple):
    """Which studies are `exempt`, and the se of unpublished ones, which lie end to end too.

    By data set: where those begin, how many they are, and the share of all the unpublished studies
    that are not among them.
    """

    exempt: Array
    unpublished_se: Array
    first: Array
    precise: Array
    unseen_share: Array


class Table(NamedTuple):
    """The studies, and nodes that stand for them in sums of smooth functions of s.

    A node has a standard error, and weights for 1, for r and for r², where r is y less the
    uncorrected effect. With moderators, each study is its own node. With a `sampling`, which is in
    the user's units, there is no use for nodes.
    """

    y: Array
    se: Array
    moderators: list[Array]
    nodes: list[Array]
    sets: Sets[Array]
    sampling: Sampling[Array] | None
    known: KnownTable | None
