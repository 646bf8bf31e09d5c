"""What was known of one data set's missing studies, in words."""

import math
from typing import NamedTuple

import numpy as np

from jaxcopas.data.batch import DataSets
from jaxcopas.display.numbers import listed


class Stated(NamedTuple):
    """N is from `least` to `most`. Of the unpublished studies, `precise` have a precision that is
    used, and `unused` one that is not.
    """

    n: int
    least: float
    most: float
    precise: int
    unused: int
    exempt: int

    @classmethod
    def of(cls, data: DataSets, row: int) -> "Stated | None":
        if data.known is None:
            return None
        known = data.known.of_rows(np.array([row]))
        if not (known.bounds_total[0] or known.exempt.any()):
            return None
        precise = known.usable_se(bool(data.moderator_names)).size
        unused = int(np.isfinite(known.unpublished_se).sum()) - precise
        least, most = known.totals[0].tolist()
        return cls(int(known.sizes[0]), least, most, precise, unused, int(known.exempt.sum()))

    @property
    def is_exact(self) -> bool:
        return self.least == self.most

    def _total(self) -> str:
        if self.is_exact:
            missing = f"{self.least - self.n:,.0f}" if self.least > self.n else "none"
            return f"there were {self.least:,.0f} studies in all, {missing} of them unpublished"
        if self.most == math.inf:
            return f"there were at least {self.least:,.0f} studies in all"
        return f"there were {self.least:,.0f} to {self.most:,.0f} studies in all"

    @property
    def clauses(self) -> str:
        """Words that follow "taking it as known that"."""
        parts = [self._total()] if self.least > self.n or self.most < math.inf else []
        if self.precise:
            which = "their" if self.precise == self.least - self.n else f"{self.precise} of their"
            parts[0] += f", with {which} precisions as given"
        if self.exempt:
            which = "one study was" if self.exempt == 1 else f"{self.exempt} studies were"
            parts.append(f"{which} sure to be published")
        return listed(parts, ", and that ")

    @property
    def sentences(self) -> str:
        words = f"The selection models take it as known that {self.clauses}."
        if self.unused:
            words += (
                " The unpublished studies are only counted: their precisions are used when the "
                "total is exact and there are no moderators."
            )
        return words
