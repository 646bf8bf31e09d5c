"""Names for the types that signatures share."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias, TypeVar

import numpy as np

# A float for one data set, and an array for many.
Real = TypeVar("Real", float, np.ndarray)
# The same for results that are tuples, whose methods mypy cannot check with a constrained variable.
Number = TypeVar("Number", bound=float | np.ndarray, covariant=True)

Json: TypeAlias = "None | bool | int | float | str | Sequence[Json] | Mapping[str, Json]"
# What `as_json` takes: JSON, or NumPy values anywhere within it.
Record: TypeAlias = dict[str, object]
