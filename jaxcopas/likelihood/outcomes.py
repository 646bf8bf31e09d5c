"""What the likelihood asks of a study whose result is not normal: counts, or two groups' means.

A selection model sees such a study through z, the normal deviate of the test that it would have
reported, and through a standard error that depends on its design and not on its result.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from functools import cached_property
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopas.data.arms import Arms

Values = TypeVar("Values", Array, np.ndarray)

# How many of a study's possible results stand for them all, when results are drawn.
GRID = 1024


class Sampling(ABC, Generic[Values]):
    """The figures of some studies, each an array with one entry a study, and their likelihood.

    A member is a frozen dataclass, registered with JAX as a tree of its fields.
    """

    # The effect measure, what output calls the likelihood, and the test that selection acts on.
    measure: ClassVar[str]
    noun: ClassVar[str]
    test: ClassVar[str]
    # What `is_possible` asks, in words that follow "must be".
    rule: ClassVar[str]
    has_events: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def drawn(
        cls, key: Array, effect: Array, n1: Array, n2: Array, risk: Array
    ) -> "Sampling[Array]":
        """What trials with these true effects, sizes and control risks happen to find."""

    def figures(self) -> list[Values]:
        """The fields, in order."""
        return [getattr(self, field.name) for field in fields(self)]  # type: ignore[arg-type]

    @property
    def arms(self: "Sampling[np.ndarray]") -> Arms | None:
        """The figures, as a batch of data sets carries them."""
        return Arms.of(self.measure, vars(self))

    @property
    @abstractmethod
    def z(self) -> Values:
        """The normal deviate with the same one-sided p-value as each study's test."""

    @property
    @abstractmethod
    def null_se(self) -> Values:
        """The standard error that each study's design would give if there were no effect."""

    @abstractmethod
    def reported(self) -> tuple[Values, Values]:
        """The usual effects and standard errors, as the reader computes them."""

    @abstractmethod
    def agrees_with(self, y: Values, se: Values) -> Values:
        """Whether these can be each study's effect and standard error."""

    @property
    @abstractmethod
    def is_possible(self) -> Values:
        """Whether each study's figures could have occurred."""

    @property
    @abstractmethod
    def is_informative(self) -> Values:
        """Whether each study's design allows more than one result."""

    @property
    @abstractmethod
    def is_interior(self) -> Values:
        """Whether each study could have had both a lower and a higher result."""

    @abstractmethod
    def turned(self, sign: Array) -> Self:
        """The same studies, with their groups swapped where `sign` is negative."""

    @abstractmethod
    def moved(self, step: Array) -> "Sampling[Array]":
        """The same designs, with each reported effect higher by a very small `step`."""

    @abstractmethod
    def given(self, mean: Array, tau2: Array) -> "Outcome":
        """Each study's result, if its true effect is N(`mean`, `tau2`)."""

    @abstractmethod
    def possible(self, places: Values, mean: Values, tau: Values) -> tuple[Self, Values]:
        """The same designs with other results, which rise as `places` run from 0 to `GRID`.

        With them comes how much of the results' range a unit of `places` covers there.
        """


class Score(NamedTuple):
    """A standard normal variable that rises with the result, given the result that was seen.

    Its `variance` is 0 unless results are discrete.
    """

    mean: Array
    variance: Array | float


@dataclass(frozen=True, eq=False)
class Outcome(ABC):
    """The distribution of each study's result, and where in it the observed one lies."""

    study: Sampling[Array]
    mean: Array
    tau2: Array

    @cached_property
    def sd(self) -> Array:
        """That of a normal study's effect, if its standard error were `null_se`."""
        return jnp.sqrt(self.tau2 + self.study.null_se**2)

    @property
    @abstractmethod
    def log_density(self) -> Array:
        """Of the observed result: a density without its 2π, or a probability."""

    @property
    @abstractmethod
    def log_density_of_z(self) -> Array:
        """The same for a unit of z, with every constant."""

    @property
    @abstractmethod
    def score(self) -> Score:
        """Where the observed result lies."""

    @abstractmethod
    def below(self, cut: Array | float, inclusive: Array | np.ndarray | bool = False) -> Array:
        """The chance that z is below `cut`, or if `inclusive`, at most `cut`."""

    @abstractmethod
    def past(self, cut: float, rate: Array) -> tuple[Array, Array | bool]:
        """The density at the observed z of landing past `cut` by an exponential amount.

        It is a logarithm, and comes with whether the study has any result past the cut.
        """


Member = TypeVar("Member", bound=type)


@dataclass_transform(frozen_default=True, eq_default=False)
def member(kind: Member) -> Member:
    """Make a subclass of `Sampling` a frozen dataclass that JAX can trace."""
    dataclass(frozen=True, eq=False)(kind)
    jax.tree_util.register_dataclass(kind)
    return kind
