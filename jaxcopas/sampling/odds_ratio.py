"""The log odds ratio of a 2 × 2 table."""

import jax.numpy as jnp
from jax import Array

from jaxcopas.likelihood.outcomes import Values, member
from jaxcopas.sampling.tables import Cells, Tables


@member
class OddsRatio(Tables[Values]):
    """Counts whose effect is the log odds ratio of the first group to the second.

    Given its margins, each table is noncentral hypergeometric.

    Attributes
    ----------
    events1, n1, events2, n2
        The events and the patients in each group, with one entry a study.

    Examples
    --------
    >>> tables = jc.sampling.OddsRatio(*np.array([[3.0], [40.0], [12.0], [40.0]]))
    >>> tables.z.round(2), tables.reported()[0].round(2)
    (array([-2.58]), array([-1.67]))
    """

    measure = "OR"

    @staticmethod
    def treated_risk(control: Array, effect: Array) -> Array:
        """The risk whose odds are exp(effect) times the control's."""
        return control / (control + (1 - control) * jnp.exp(-effect))

    @staticmethod
    def ratio(cells: Cells[Values]) -> Values:
        """The odds ratio."""
        return cells.events1 * cells.others2 / (cells.events2 * cells.others1)

    @staticmethod
    def variance(cells: Cells[Values]) -> Values:
        """The sum of the cells' reciprocals."""
        first, second = cells.events1 * cells.others1, cells.events2 * cells.others2
        n1, n2 = cells.events1 + cells.others1, cells.events2 + cells.others2
        return (n1 * second + n2 * first) / (first * second)

    @staticmethod
    def expected(cells: Cells[Array], ratio: Array) -> Array:
        """The root of a quadratic, in the form that is regular at a ratio of 1."""
        n1, n2 = cells.events1 + cells.others1, cells.events2 + cells.others2
        events, others = cells.events1 + cells.events2, cells.others1 + cells.others2
        middle = 2 * (n1 * n2 + events * others)
        root = jnp.sqrt((n2 - events) ** 2 + ratio * (middle + ratio * (n1 - events) ** 2))
        return 2 * n1 * events * ratio / (n2 - events + ratio * (n1 + events) + root)
