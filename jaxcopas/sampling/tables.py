"""A 2 × 2 table given its margins, for any ratio of its two groups' events.

The chance that the first group has fewer events than some half-integer is Φ of a normal score, as
in Peizer and Pratt (1968). A table's chance is the difference of two of these. So the chances sum
to 1, nothing is added to a zero cell, and a large trial costs no more than a small one.
docs/counts.md says how close they come to the noncentral hypergeometric distribution.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Generic, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcopas.data.arrays import namespace
from jaxcopas.likelihood.elementary import log
from jaxcopas.likelihood.normal import log_phi, ndtr
from jaxcopas.likelihood.outcomes import (
    GRID,
    Outcome,
    Sampling,
    Score,
    Values,
)
from jaxcopas.solve.barriers import stored

# Added to each cell of a half-integer table, these bring the score closest to the exact one: the
# first for the effect at which the score is 0, and the second for its variance.
_FOR_EFFECT, _FOR_VARIANCE = 0.2, 0.25
# Beyond this effect, the table to be expected has a cell that is all rounding.
_LARGEST_EFFECT = 12.0
# A score so far from another that it stands for infinity.
_FAR = 40.0
# A cut this close to a whole number of events is on it.
_ROUNDING = 1e-7


@dataclass(frozen=True, eq=False)
class Cells(Generic[Values]):
    """The patients with and without the event in each group. They need not be whole numbers."""

    events1: Values
    others1: Values
    events2: Values
    others2: Values

    @property
    def each(self) -> list[Values]:
        return [self.events1, self.others1, self.events2, self.others2]

    def plus(self, amount: Values | float) -> "Cells[Values]":
        return Cells(*(cell + amount for cell in self.each))

    def with_events1(self, events1: Values) -> "Cells[Values]":
        """The table with the same margins."""
        more = events1 - self.events1
        return Cells(events1, self.others1 - more, self.events2 - more, self.others2 + more)


def softly_positive(x: Values, softness: float) -> Values:
    """max(x, 0) without its kink."""
    return (x + namespace(x).sqrt(x * x + softness**2)) / 2


@dataclass(frozen=True, eq=False)
class Tables(Sampling[Values]):
    """A subclass says what its ratio is, by the four static methods."""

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

    @staticmethod
    @abstractmethod
    def expected(cells: Cells[Array], ratio: Array) -> Array:
        """The first group's events in the table with these margins and this ratio."""

    @property
    def cells(self) -> Cells[Values]:
        """The four cells of each table."""
        return Cells(self.events1, self.n1 - self.events1, self.events2, self.n2 - self.events2)

    @property
    def _events(self) -> Values:
        return self.events1 + self.events2

    @property
    def extremes(self) -> tuple[Values, Values]:
        """The fewest and the most events that the margins allow the first group."""
        xp = namespace(self.n1)
        return xp.maximum(self._events - self.n2, 0), xp.minimum(self._events, self.n1)

    @property
    def null_mean(self) -> Values:
        """The first group's events if there is no effect."""
        return self._events * self.n1 / (self.n1 + self.n2)

    @property
    def null_sd(self) -> Values:
        """Their standard deviation, as Pearson's test has it."""
        size = self.n1 + self.n2
        return namespace(size).sqrt(
            self.n1 * self.n2 * self._events * (size - self._events) / size**3
        )

    @property
    def z(self) -> Values:
        # Whole numbers in the numerator make it exactly 0 where the two risks are equal.
        excess = self.events1 * self.n2 - self.events2 * self.n1
        # A table without events has no test.
        with np.errstate(invalid="ignore"):
            return excess / ((self.n1 + self.n2) * self.null_sd)

    @property
    def null_se(self) -> Values:
        return namespace(self.n1).sqrt(self.variance(self.cells.with_events1(self.null_mean)))

    @property
    def is_possible(self) -> Values:
        xp = namespace(self.n1)
        cells = xp.stack(self.cells.each)
        return ((cells >= 0) & (cells == xp.round(cells)) & xp.isfinite(cells)).all(axis=0)

    @property
    def is_informative(self) -> Values:
        fewest, most = self.extremes
        return most > fewest

    @property
    def is_interior(self) -> Values:
        fewest, most = self.extremes
        return (self.events1 > fewest) & (self.events1 < most)

    def _corrected(self) -> Cells[Values]:
        return self.cells.plus(0.5 * ~self.is_interior)

    def reported(self) -> tuple[Values, Values]:
        cells = self._corrected()
        return namespace(self.n1).log(self.ratio(cells)), self.variance(cells) ** 0.5

    def agrees_with(self, y: Values, se: Values) -> Values:
        effect, error = self.reported()
        return (abs(y - effect) < 0.01 * error) & (abs(se - error) < 0.01 * error)

    def turned(self, sign: Array) -> Self:
        swapped = self.events2, self.n2, self.events1, self.n1
        return jax.tree.map(partial(jnp.where, sign > 0), self, type(self)(*swapped))

    def _with_events1(self, events1: Values) -> Self:
        return type(self)(events1, self.n1, self._events - events1, self.n2)

    def moved(self: "Tables[Array]", step: Array) -> Sampling[Array]:
        cells = self._corrected()

        def effect(events1: Array) -> Array:
            return jnp.log(self.ratio(cells.with_events1(events1)))

        _, rate = jax.jvp(effect, (cells.events1,), (jnp.ones_like(cells.events1),))
        return self._with_events1(self.events1 + step / rate)

    def given(self: "Tables[Array]", mean: Array, tau2: Array) -> Outcome:
        return _TableOutcome(self, mean, tau2)

    def possible(self, places: Values, mean: Values, tau: Values) -> tuple[Self, Values]:
        xp, (fewest, most) = namespace(places), self.extremes
        stride = xp.ceil((most - fewest + 1) / GRID)
        events1 = fewest + xp.floor(places * stride)
        return self._with_events1(xp.minimum(events1, most)), stride * (events1 <= most)


@dataclass(frozen=True, eq=False)
class _TableOutcome(Outcome):
    study: Tables[Array]

    def _score_at(self, edge: Array) -> Array:
        """Φ of this is the chance of fewer events than a half-integer between the extremes."""
        study = self.study
        cells, shrink = study.cells.with_events1(edge), 1 - 0.5 / (study.n1 + study.n2)
        padded = cells.plus(_FOR_VARIANCE)
        # Unless these steps are stored, every derivative repeats them, at five times the cost.
        gap = stored(log(study.ratio(cells.plus(_FOR_EFFECT))) - self.mean)
        variance = stored(shrink * study.variance(padded))
        # The score of a common effect is the root of its deviance, which is the information
        # integrated twice. Simpson's rule does that, out to the likeliest true effect.
        halfway = jnp.clip(-0.5 * gap * variance / (variance + self.tau2), -_FAR, _FAR)
        limit = np.exp(_LARGEST_EFFECT)
        ratio = jnp.clip(study.ratio(padded) * jnp.exp(halfway), 1 / limit, limit)
        expected = padded.with_events1(stored(study.expected(padded, ratio)))
        there = stored(shrink * study.variance(expected))
        return gap * lax.rsqrt(self.tau2 + 3 * variance * there / (there + 2 * variance))

    def _between_extremes(self, edge: Array) -> Array:
        fewest, most = self.study.extremes
        return jnp.clip(edge, fewest + 0.25, most - 0.25)

    @cached_property
    def _step(self) -> Array:
        """Roughly how far apart the scores of neighbouring tables are."""
        return self.study.null_se / (self.sd * self.study.null_sd)

    @cached_property
    def _seen(self) -> tuple[Array, Array, Array]:
        """The table's log probability, and the mean and variance of the score within it."""
        events, (fewest, most) = self.study.events1, self.study.extremes
        low, high = (self._score_at(self._between_extremes(events + h)) for h in (-0.5, 0.5))
        # Some ten standard deviations out, the two approximations may cross.
        high_enough = jnp.maximum(high, low + 0.1 * self._step)
        is_first, is_last = events < fewest + 0.5, events > most - 0.5
        low, high = (
            jnp.where(is_first, high - _FAR, low),
            jnp.where(is_first, high, jnp.where(is_last, low + _FAR, high_enough)),
        )
        # Φ keeps its digits on the left, so an interval on the right is turned over.
        right = low + high > 0
        low, high = stored((jnp.where(right, -high, low), jnp.where(right, -low, high)))
        at_low, at_high = log_phi(low), log_phi(high)
        ratio = jnp.exp(at_low.value - at_high.value)
        stretch, lower_height = 1 / (1 - ratio), at_low.mills * ratio
        mean = (lower_height - at_high.mills) * stretch
        variance = 1 + (low * lower_height - high * at_high.mills) * stretch - mean * mean
        return at_high.value + log(1 - ratio), jnp.where(right, -mean, mean), variance

    @property
    def log_density(self) -> Array:
        return self._seen[0]

    @property
    def log_density_of_z(self) -> Array:
        return self.log_density + log(self.study.null_sd)

    @property
    def score(self) -> Score:
        # A table is too coarse to fix its score, so half a step of noise is added to that.
        _, mean, variance = self._seen
        noise = self._step**2 / (4 + self.study.null_sd**-2)
        return Score(jnp.sqrt(1 - noise) * mean, noise + (1 - noise) * jnp.clip(variance, 0, 1))

    def _edge(self, cut: Array | float, inclusive: Array | np.ndarray | bool = False) -> Array:
        """The half-integer that parts the tables with z below `cut` from the rest."""
        events = self.study.null_mean + cut * self.study.null_sd
        return jnp.ceil(events + jnp.where(inclusive, _ROUNDING, -_ROUNDING)) - 0.5

    def below(self, cut: Array | float, inclusive: Array | np.ndarray | bool = False) -> Array:
        edge, (fewest, most) = self._edge(cut, inclusive), self.study.extremes
        chance = ndtr(self._score_at(self._between_extremes(edge)))
        return jnp.where(edge < fewest, 0, jnp.where(edge > most, 1, chance))

    def past(self, cut: float, rate: Array) -> tuple[Array, Array]:
        first, most = self._edge(cut) + 0.5, self.study.extremes[1]
        step = rate / self.study.null_sd
        tables = jnp.maximum(most - first + 1, 1)
        at_first = (1 - jnp.exp(-step)) / (1 - jnp.exp(-step * tables)) * self.study.null_sd
        return log(at_first) - step * jnp.maximum(self.study.events1 - first, 0), first <= most
