"""The log risk ratio of a 2 × 2 table.

Its margins will not do as its baseline: if nearly every treated patient has the event, it is the
total of events that tells the ratio. The baseline that is orthogonal to a risk ratio, in the sense
of Cox and Reid (1987), is n1·log q1 + n2·log q2, where q is a group's share without the event. So a
table is compared with those that keep this sum. With rare events, or near no effect, they are the
tables with the same margins.
"""

from collections.abc import Sequence
from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcopas.data.arrays import namespace
from jaxcopas.data.tables import Cells
from jaxcopas.likelihood.outcomes import GRID, Values
from jaxcopas.likelihood.special import horner, log
from jaxcopas.optimize.derivatives import in_own_variables
from jaxcopas.runtime.device import cpu_barrier
from jaxcopas.sampling.tables import FOR_EFFECT, FOR_VARIANCE, Edge, Tables, half_a_step, null_sd

# Further than this from a table's own log ratio, its score goes on as a straight line.
_LARGEST_GAP = 8.0
# sinh(x)/x in powers of x², which is regular at 0.
_SINH_SERIES = (1 / 39916800, 1 / 362880, 1 / 5040, 1 / 120, 1 / 6, 1.0)
# With so many non-events to be expected in all, half of a table's score is put down to noise.
_FEW_NON_EVENTS = 8.0


def _enlarged(cells: Cells[Values], patients: float = 0.5) -> Cells[Values]:
    """With more patients without the event, shared by the groups so that the ratio stays.

    Without any, a table in which every patient has the event would hold the ratio at exactly 1.
    More than half a patient would pull the ratio of nearly certain events toward 1.
    """
    (n1, n2), (a, b, c, d) = cells.sizes, cells.each
    return Cells(a, b + patients * n1 / (n1 + n2), c, d + patients * n2 / (n1 + n2))


class _Hyperbola(NamedTuple, Generic[Values]):
    """Tables on which x1·x2 is constant, where each x moves with its group's q.

    It has the direction of a constant baseline at the observed table, and with equal groups
    everywhere. `step` is the rise in risk1 − risk2 that adds 1 to the first group's observed less
    expected events. The sizes are those of the enlarged groups.
    """

    x1: Values
    x2: Values
    step: Values
    n1: Values
    n2: Values


@in_own_variables
def _variance_on_the_way(each: Sequence[Array], gap: Array) -> Array:
    """`gap` over the slope of the profile log-likelihood, that far below the table's log ratio.

    The slope is the root of a quadratic (Koopman 1984). At a gap of 0 this is the usual variance.
    """
    cells = Cells(*each)
    (n1, n2), scale = cells.sizes, cpu_barrier(jnp.exp(gap / 2))
    inverse = 1 / scale
    first, second = scale / cells.events1, inverse / cells.events2
    linear = first + second - scale / n2 - inverse / n1
    root = jnp.sqrt(linear * linear + 4 * (first / n2 - second / n1) * (scale - inverse))
    return cpu_barrier((linear + root) / (2 * horner(_SINH_SERIES, gap * gap / 4)))


class RiskRatio(Tables[Values]):
    """Counts whose effect is the log risk ratio of the first group to the second.

    Each table varies among those with its baseline risk. One in which every patient has the event
    counts too: it says that the ratio is near 1.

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
        n1, n2 = cells.sizes
        return cells.events1 * n2 / (cells.events2 * n1)

    @staticmethod
    def variance(cells: Cells[Values]) -> Values:
        """Σ (1 − risk)/events."""
        n1, n2 = cells.sizes
        return cells.others1 / (n1 * cells.events1) + cells.others2 / (n2 * cells.events2)

    @property
    def is_informative(self) -> Values:
        """Whether there is any event, and a patient in each group."""
        return ((self.events1 > 0) | (self.events2 > 0)) & (self.n1 > 0) & (self.n2 > 0)

    @property
    def null_se(self) -> Values:
        """That of the table with this baseline and equal risks, and about two non-events or more.

        Adding those to the groups would tie it to the result wherever one group has none.
        """
        xp, cells = namespace(self.n1), _enlarged(self.cells, 0.1)
        (n1, n2), logarithm = cells.sizes, np.log if xp is np else log
        baseline = n1 * logarithm(cells.others1 / n1) + n2 * logarithm(cells.others2 / n2)
        least = (2 / (n1 + n2 + 2)) ** 2
        q = xp.sqrt(least + (1 - least) * xp.exp(2 * baseline / (n1 + n2)))
        se = xp.sqrt((1 / n1 + 1 / n2) * q / (1 - q))
        return se if xp is np else cpu_barrier(se)

    @property
    def _hyperbola(self) -> _Hyperbola[Values]:
        cells = _enlarged(self.cells)
        n1, n2 = cells.sizes
        larger = namespace(n1).maximum(n1, n2)
        x1, x2 = cells.others1 * n2 / (n1 * larger), cells.others2 * n1 / (n2 * larger)
        return _Hyperbola(x1, x2, 1 / n1 + 1 / n2, n1, n2)

    def after(self, steps: Values | float) -> Cells[Values]:
        """A step adds 1 to the first group's observed less expected events."""
        (x1, x2, step, n1, n2), (a, b, c, d) = self._hyperbola, self.cells.each
        rise = steps * step
        apart = x2 - x1 + rise
        # The change in x1 + x2, as a share of the rise and free of cancellation.
        share = (x2 - x1 + apart) / (x1 + x2 + namespace(apart).sqrt(apart**2 + 4 * x1 * x2))
        more, fewer = n1 * rise * (1 - share) / 2, n2 * rise * (1 + share) / 2
        return Cells(a + more, b - more, c - fewer, d + fewer)

    @property
    def extremes(self) -> tuple[Values, Values]:
        """In each, a group has no events."""
        x1, x2, step, n1, n2 = self._hyperbola
        risk1, risk2 = self.events1 / n1, self.events2 / n2
        return -risk1 * (1 + x2 / (x1 + risk1)) / step, risk2 * (1 + x1 / (x2 + risk2)) / step

    def steps_to(self: "RiskRatio[Array]", cut: Array | float) -> Array:
        """The test's standard deviation changes on the way, so this is found by iteration."""
        n1, n2 = self.cells.sizes
        size, extremes = n1 + n2, self.extremes
        # No real table reaches the cut with fewer non-events than this.
        least = cut * cut * jnp.where(cut > 0, n2 / n1, n1 / n2)
        least *= size / (size + least)
        steps = jnp.zeros_like(least)
        for _ in range(4):
            a, b, c, d = self.after(jnp.clip(steps, *extremes)).each
            variance = n1 * n2 * (a + c) * jnp.maximum(b + d, least + 1e-9) / size**3
            steps = cpu_barrier(cut * jnp.sqrt(variance) - self.excess)
        # In the smallest groups the iteration may cross to the wrong side of the observed table.
        return jnp.where(steps * (cut - self.z) < 0, cut - self.z, steps)

    @property
    def width(self) -> Values:
        """One patient of the group that a step moves further, which is the one with the larger q.

        A few non-events cannot tell which that is, and leave it near a whole step.
        """
        cells = _enlarged(self.cells, _FEW_NON_EVENTS)
        n1, n2 = cells.sizes
        q1, q2 = cells.others1 / n1, cells.others2 / n2
        return (n2 * q1 + n1 * q2) / ((n1 + n2) * namespace(q1).maximum(q1, q2))

    @property
    def steps_per_z(self) -> Values:
        """The standard deviation in Pearson's test, kept from 0."""
        return null_sd(_enlarged(self.cells))

    def noise(self: "RiskRatio[Array]", se: Array, mean: Array, sd: Array) -> Array:
        """More where few non-events are to be expected.

        One table then says too little of its baseline to show where its result lies, and a ceiling
        on the results would pass for selection.
        """
        n1, n2 = self.cells.sizes
        size = n1 * n2 / (n1 + n2)
        # The odds against the event at no effect, and roughly their mean in the groups at `mean`.
        odds = size * se * se
        at_mean = jnp.sqrt(odds * odds + mean * mean / 4)
        coarse = half_a_step(se / sd, size * at_mean / (1 + odds) ** 2)
        plenty = (2 * jnp.minimum(n1, n2) * at_mean / _FEW_NON_EVENTS) ** 4
        return (1 + plenty * coarse) / (1 + plenty)

    def grid(self, places: Values) -> tuple[Values, Values]:
        """Strides grow with distance, since a table with few non-events varies by few steps."""
        xp, (fewest, most), half = namespace(places), self.extremes, GRID // 2
        growth = xp.maximum(xp.maximum(-fewest, most) - half + 1, 0) / (half - 1) ** 2
        index = xp.floor(places) - half
        steps = index + xp.round(growth * index * abs(index))
        is_possible = (steps + 0.5 > fewest) & (steps - 0.5 < most)
        return xp.clip(steps, fewest, most), (1 + 2 * growth * abs(index)) * is_possible

    def edge_at(self: "RiskRatio[Array]", steps: Array) -> Edge:
        """With a little added to the events."""
        a, b, c, d = cpu_barrier(_enlarged(self.after(steps)).each)
        padded = Cells(a + FOR_VARIANCE, b, c + FOR_VARIANCE, d)
        variance = cpu_barrier(self.variance(padded))
        # Non-events skew the estimate as far as their group makes up its variance.
        first = b / (padded.sizes[0] * padded.events1 * variance)
        more1, more2 = FOR_EFFECT * first, FOR_EFFECT * (1 - first)
        ratio = self.ratio(Cells(a + FOR_EFFECT, b + more1, c + FOR_EFFECT, d + more2))
        return Edge(cpu_barrier(log(ratio)), variance, padded.each)

    def score_at(self: "RiskRatio[Array]", edge: Edge, mean: Array, tau2: Array) -> Array:
        """The signed root of the profile deviance, with τ² added to the variance it implies."""
        gap, variance = edge.effect - mean, edge.variance
        # The deviance is twice the slope's integral, out to the likeliest true effect. Radau's rule
        # needs the slope only two thirds of the way there.
        likeliest = jnp.clip(gap * variance / (variance + tau2), -_LARGEST_GAP, _LARGEST_GAP)
        there = _variance_on_the_way(edge.cells, 2 / 3 * likeliest)
        # The factor is Miettinen and Nurminen's (1985), for the baseline that was estimated.
        # Unless the score is stored, XLA does not vectorise what follows.
        return cpu_barrier(gap * lax.rsqrt(tau2 + there * (1 + 1 / self.cells.size)))
