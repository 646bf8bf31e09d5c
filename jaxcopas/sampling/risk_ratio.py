"""The log risk ratio of a 2 × 2 table."""

import jax.numpy as jnp
from jax import Array

from jaxcopas.likelihood.outcomes import Values, member
from jaxcopas.sampling.tables import Cells, Tables, softly_positive


@member
class RiskRatio(Tables[Values]):
    """Counts whose effect is the log risk ratio of the first group to the second.

    Each table varies about the one with its margins and the true ratio. Where that would need a
    risk above 1, the most extreme table takes the chance.

    Attributes
    ----------
    events1, n1, events2, n2
        The events and the patients in each group, with one entry a study.

    Examples
    --------
    >>> tables = jc.sampling.RiskRatio(*np.array([[3.0], [40.0], [12.0], [40.0]]))
    >>> np.exp(tables.reported()[0]).round(2)
    array([0.25])
    """

    measure = "RR"

    @staticmethod
    def treated_risk(control: Array, effect: Array) -> Array:
        """exp(effect) times the control's, but at most 1."""
        return jnp.minimum(control * jnp.exp(effect), 1)

    @staticmethod
    def ratio(cells: Cells[Values]) -> Values:
        """The risk ratio."""
        n1, n2 = cells.events1 + cells.others1, cells.events2 + cells.others2
        return cells.events1 * n2 / (cells.events2 * n1)

    @staticmethod
    def variance(cells: Cells[Values]) -> Values:
        """Σ (1 − risk)/events, to which a risk above 1 adds nothing."""
        n1, n2 = cells.events1 + cells.others1, cells.events2 + cells.others2
        first = softly_positive(cells.others1, 0.02) / (n1 * cells.events1)
        return first + softly_positive(cells.others2, 0.02) / (n2 * cells.events2)

    @staticmethod
    def expected(cells: Cells[Array], ratio: Array) -> Array:
        """The events are shared in proportion to each group's size times its risk."""
        n1, n2 = cells.events1 + cells.others1, cells.events2 + cells.others2
        return (cells.events1 + cells.events2) * n1 * ratio / (n1 * ratio + n2)
