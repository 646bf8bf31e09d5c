"""Many data sets, handed out a block at a time so that no copy of the whole batch is made."""

from jaxcopas.data.batch.base import Block, DataSets, padded_width, pieces
from jaxcopas.data.batch.derived import Derived, LeftOut
from jaxcopas.data.batch.listed import Listed
from jaxcopas.data.batch.padded import Padded

__all__ = ["Block", "DataSets", "Derived", "LeftOut", "Listed", "Padded", "padded_width", "pieces"]
