"""A 2 × 2 table among those that a trial with the same baseline risk could have given.

Each measure lines those tables up, in whole steps from the observed one. The chance of a table
below some half step is Φ of a normal score, as in Peizer and Pratt (1968), and a table's chance is
the difference of two of these. So no event is added to a group without any, and a large trial costs
no more than a small one. docs/method/counts.md gives its error.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcopas.data.arrays import namespace
from jaxcopas.data.tables import Cells
from jaxcopas.likelihood.outcomes import Outcome, Sampling, Score, Values
from jaxcopas.likelihood.special import log, ndtr, normal_slice
from jaxcopas.optimize.derivatives import in_own_variables

# Added to the cells of a table between two whole ones, these bring its score closest to the exact
# one: the first for the effect at which the score is 0, and the second for its variance.
FOR_EFFECT, FOR_VARIANCE = 0.2, 0.25
# A score so far from another that it stands for infinity.
_FAR = 40.0
# A cut this close to a table is on it.
_ROUNDING = 1e-7


def null_sd(cells: Cells[Values]) -> Values:
    """The standard deviation of the first group's events, as Pearson's test has it."""
    (n1, n2), events = cells.sizes, cells.events
    variance = n1 * n2 * events * (cells.others1 + cells.others2) / (n1 + n2) ** 3
    return namespace(variance).sqrt(variance)


def half_a_step(se_over_sd: Array, steps_variance: Array) -> Array:
    """Noise of half a step between tables, as a share of the variance of their score."""
    return se_over_sd**2 / (4 * steps_variance + 1)


class Edge(NamedTuple):
    """A half step between two tables: the log ratio at which its score is 0, and its variance.

    `cells` are those of which that is the variance.
    """

    effect: Array
    variance: Array
    cells: Sequence[Array]


class Tables(Sampling[Values]):
    """A subclass says what its ratio is, and which tables the observed one is compared with."""

    events1: Values
    n1: Values
    events2: Values
    n2: Values

    noun = "counts"
    test = "chi-squared test"
    rule = "whole numbers, with no more events than patients"
    has_events = True

    @classmethod
    def drawn(cls, key: Array, effect: Array, n1: Array, n2: Array, risk: Array) -> Sampling[Array]:
        risks = jnp.stack([cls.treated_risk(risk, effect), risk])
        events1, events2 = jax.random.binomial(key, jnp.stack([n1, n2]), risks)
        return cast(type[Tables[Array]], cls)(events1, n1, events2, n2)

    @staticmethod
    @abstractmethod
    def treated_risk(control: Array, effect: Array) -> Array:
        """The first group's chance of the event."""

    @staticmethod
    @abstractmethod
    def ratio(cells: Cells[Values]) -> Values:
        """The ratio whose logarithm is the effect."""

    @staticmethod
    @abstractmethod
    def variance(cells: Cells[Values]) -> Values:
        """The usual variance of the effect."""

    @abstractmethod
    def after(self, steps: Values | float) -> Cells[Values]:
        """The table so many steps above the observed one. They need not be whole steps."""

    @property
    @abstractmethod
    def extremes(self) -> tuple[Values, Values]:
        """The steps to the lowest and to the highest table."""

    @property
    def width(self) -> Values | float:
        """How much of a step the observed table takes up."""
        return 1.0

    @abstractmethod
    def steps_to(self, cut: Array | float) -> Array:
        """The steps to the table whose z is `cut`."""

    @property
    @abstractmethod
    def steps_per_z(self) -> Values:
        """Roughly how many steps raise z by 1."""

    @abstractmethod
    def noise(self, se: Array, mean: Array, sd: Array) -> Array:
        """A table is too coarse to fix its score, so this share of the score is left to chance."""

    @abstractmethod
    def grid(self, places: Values) -> tuple[Values, Values]:
        """For `possible`: the steps to the table at each place, and how many it stands for."""

    @abstractmethod
    def edge_at(self, steps: Array) -> Edge:
        """For a half step between the extremes."""

    @abstractmethod
    def score_at(self, edge: Edge, mean: Array, tau2: Array) -> Array:
        """Φ of this is the chance of a table below `edge`."""

    @property
    def cells(self) -> Cells[Values]:
        """The four cells of each table."""
        return Cells.of(self.events1, self.n1, self.events2, self.n2)

    @property
    def excess(self) -> Values:
        """The first group's observed less expected events. Equal risks give exactly 0."""
        a, b, c, d = self.cells.each
        return (a * d - b * c) / (a + b + c + d)

    @property
    def z(self) -> Values:
        sd = null_sd(self.cells)
        # If every patient has the same outcome, there is no sign of an effect.
        return self.excess / namespace(sd).where(sd == 0, 1, sd)

    @property
    def is_possible(self) -> Values:
        return self.cells.are_counts

    @property
    def is_interior(self) -> Values:
        fewest, most = self.extremes
        return (fewest < -self.width / 2) & (most > self.width / 2)

    @property
    def _correction(self) -> Values:
        """What the usual effect adds to each cell of a table with a zero."""
        a, b, c, d = self.cells.each
        return 0.5 * (a * b * c * d == 0)

    def reported(self) -> tuple[Values, Values]:
        cells = self.cells.plus(self._correction)
        return namespace(self.n1).log(self.ratio(cells)), self.variance(cells) ** 0.5

    def turned(self: "Tables[Array]", sign: Array) -> Sampling[Array]:
        swapped = self.events2, self.n2, self.events1, self.n1
        return jax.tree.map(partial(jnp.where, sign > 0), self, type(self)(*swapped))

    def _with_events(self, events1: Values, events2: Values) -> Self:
        return type(self)(events1, self.n1, events2, self.n2)

    def moved(self: "Tables[Array]", step: Array) -> Sampling[Array]:
        def effect(steps: Array) -> Array:
            return jnp.log(self.ratio(self.after(steps).plus(self._correction)))

        zero = jnp.zeros_like(self.cells.events1)
        cells = self.after(step / jax.jvp(effect, (zero,), (zero + 1,))[1])
        return self._with_events(cells.events1, cells.events2)

    def given(self: "Tables[Array]", mean: Array, tau2: Array) -> Outcome:
        return _Prepared.of(self).given(mean, tau2)

    def _prepared(self: "Tables[Array]") -> Sampling[Array]:
        # A user's subclass may have another likelihood.
        return _Prepared.of(self) if type(self).given is Tables.given else self

    def possible(self, places: Values, mean: Values, tau: Values) -> tuple[Self, Values]:
        xp, (steps, strides) = namespace(places), self.grid(places)
        cells = self.after(steps)
        events1 = xp.clip(xp.round(cells.events1), 0, self.n1)
        events2 = xp.clip(xp.round(cells.events2), 0, self.n2)
        return self._with_events(events1, events2), strides


def _edge_within(tables: Tables[Array], steps: Array | float) -> Edge:
    (fewest, most), margin = tables.extremes, tables.width / 4
    return tables.edge_at(jnp.clip(steps, fewest + margin, most - margin))


class _Prepared(Sampling[Array]):
    """`tables` with their `null_se`, and the edges on either side of each.

    Those are at least `least_step` apart, in the unit of y. A table that `is_first` or `is_last`
    takes all that lies beyond it, and the others are `log_width` wide.
    """

    tables: Tables[Array]
    se: Array
    edges: tuple[Edge, Edge]
    least_step: Array
    is_first: Array
    is_last: Array
    log_width: Array

    @classmethod
    def of(cls, tables: Tables[Array]) -> Self:
        (fewest, most), width, se = tables.extremes, tables.width, tables.null_se
        edges = _edge_within(tables, -width / 2), _edge_within(tables, width / 2)
        ends = fewest >= -width / 2, most <= width / 2
        log_width = jnp.where(ends[0] | ends[1], 0, log(jnp.asarray(width, float)))
        return cls(tables, se, edges, 0.1 * width * se / tables.steps_per_z, *ends, log_width)

    def reported(self) -> tuple[Array, Array]:
        return self.tables.reported()

    @property
    def null_se(self) -> Array:
        return self.se

    @property
    def z(self) -> Array:
        return self.tables.z

    def given(self, mean: Array, tau2: Array) -> Outcome:
        return _TableOutcome(self, mean, tau2)

    def turned(self, sign: Array) -> Sampling[Array]:
        return self.tables.turned(sign)


@in_own_variables
def _between(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """The log probability of a score between these, and its mean and variance there."""
    log_probability, at_low, at_high = normal_slice(low, high)
    mean = at_low - at_high
    return log_probability, mean, 1 + low * at_low - high * at_high - mean * mean


@dataclass(frozen=True, eq=False)
class _TableOutcome(Outcome):
    study: _Prepared

    @property
    def _tables(self) -> Tables[Array]:
        return self.study.tables

    @cached_property
    def _seen(self) -> tuple[Array, Array, Array]:
        """The log probability of a whole step at the table, and its score's mean and variance."""
        study = self.study
        low, high = (self._tables.score_at(edge, self.mean, self.tau2) for edge in study.edges)
        # Some ten standard deviations out, the two approximations may cross.
        high_enough = jnp.maximum(high, low + study.least_step / self.sd)
        low, high = (
            jnp.where(study.is_first, high - _FAR, low),
            jnp.where(study.is_first, high, jnp.where(study.is_last, low + _FAR, high_enough)),
        )
        log_probability, mean, variance = _between(low, high)
        return log_probability - study.log_width, mean, variance

    @property
    def log_density(self) -> Array:
        return self._seen[0]

    @property
    def log_density_of_z(self) -> Array:
        return self.log_density + log(self._tables.steps_per_z)

    @property
    def score(self) -> Score:
        _, mean, variance = self._seen
        noise = self._tables.noise(self.study.null_se, self.mean, self.sd)
        return Score(jnp.sqrt(1 - noise) * mean, noise + (1 - noise) * jnp.clip(variance, 0, 1))

    def _edge(self, cut: Array | float, inclusive: Array | np.ndarray | bool = False) -> Array:
        """The half step that parts the tables with z below `cut` from the rest."""
        steps = self._tables.steps_to(cut)
        edge = jnp.ceil(steps + jnp.where(inclusive, _ROUNDING, -_ROUNDING)) - 0.5
        # When the observed table is `moved`, the edge stays with the cut.
        return edge + (steps - lax.stop_gradient(steps))

    def below(self, cut: Array | float, inclusive: Array | np.ndarray | bool = False) -> Array:
        edge, (fewest, most) = self._edge(cut, inclusive), self._tables.extremes
        chance = ndtr(self._tables.score_at(_edge_within(self._tables, edge), self.mean, self.tau2))
        return jnp.where(edge <= fewest, 0, jnp.where(edge >= most, 1, chance))

    def past(self, cut: float, rate: Array) -> tuple[Array, Array]:
        first, most = self._edge(cut) + 0.5, self._tables.extremes[1]
        step = rate / self._tables.steps_per_z
        tables = jnp.maximum(most - first + 1, 1)
        at_first = (1 - jnp.exp(-step)) / (1 - jnp.exp(-step * tables)) * self._tables.steps_per_z
        return log(at_first) - step * jnp.maximum(-first, 0), first - 0.5 < most
