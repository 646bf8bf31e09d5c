"""A table's two binomials as a function of the true log risk ratio, with the baseline profiled out.

Given its margins, a table would lose what it says of a ratio of high risks. With rare events the
two likelihoods are the same. The functions and shapes are those of `hypergeometric`.
"""

import numpy as np
from scipy.special import xlogy

from jaxcopas.classical.hypergeometric import Curve
from jaxcopas.data.tables import Cells

# A table in which every patient has the event has a sharp peak at a ratio of 1. So many more
# patients without the event round it off, and keep it from drawing the estimate in.
_MORE_PATIENTS = 3


def _enlarged(tables: Cells[np.ndarray]) -> tuple[np.ndarray, ...]:
    """Each group's events and patients. Both groups grow in proportion, so that the ratio stays."""
    growth = 1 + _MORE_PATIENTS / tables.size
    return tables.events1, growth * tables.n1, tables.events2, growth * tables.n2


def at_extremes(tables: Cells[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Whether each table favours ever smaller effects, and whether ever larger ones."""
    return tables.events1 == 0, tables.events2 == 0


def rough_se(tables: Cells[np.ndarray]) -> np.ndarray:
    """The scale on which each table's likelihood changes."""
    a, n1, c, n2 = _enlarged(tables)
    return np.sqrt((1 - a / n1) / (a + 0.5) + (1 - c / n2) / (c + 0.5))


def log_chance(tables: Cells[np.ndarray], effect: np.ndarray) -> Curve:
    """Relative to that at the table's own two risks."""
    a, n1, c, n2 = _enlarged(tables)
    b, d = n1 - a, n2 - c
    # Each group's risk is a share of the larger one, which is the root of a quadratic.
    log_share1, log_share2 = np.minimum(effect, 0), np.minimum(-effect, 0)
    share1, share2 = np.exp(log_share1), np.exp(log_share2)
    first, second = share1 * (n1 + c), share2 * (n2 + a)
    root = np.sqrt((first - second) ** 2 + 4 * share1 * share2 * b * d)
    larger = 2 * (a + c) / (first + second + root)
    risk1, risk2 = share1 * larger, share2 * larger

    of_events = a * log_share1 + c * log_share2 + (a + c) * np.log(larger)
    of_others = b * np.log1p(-risk1) + d * np.log1p(-risk2)
    most = xlogy(a, a / n1) + xlogy(b, b / n1) + xlogy(c, c / n2) + xlogy(d, d / n2)
    spread = share2 * (1 - risk1) / n1 + share1 * (1 - risk2) / n2
    information1, information2 = b * risk1 / (1 - risk1) ** 2, d * risk2 / (1 - risk2) ** 2
    return Curve(
        of_events + of_others - most,
        (share2 * a / n1 - share1 * c / n2) / spread,
        -information1 * information2 / (information1 + information2),
    )


def rough_log_chance(tables: Cells[np.ndarray], effect: np.ndarray) -> np.ndarray:
    """The value itself is cheap enough."""
    return log_chance(tables, effect).value
