"""What every selection model provides."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from jax import Array

from jaxcopas.data.errors import InputError


class Model(ABC):
    """π(y, s), a study's chance of publication, and q(s) = E[π | s] under y ~ N(mean, τ² + s²).

    `own` holds the model's parameters in the order of `names`. The other arguments broadcast.
    A model is immutable and hashable, since programs are compiled for it.
    """

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]:
        """The model's own parameters."""

    @property
    @abstractmethod
    def region(self) -> dict[str, float]:
        """Which of `min_probability`, `max_slope` and `max_rho` limit it, and their defaults."""

    @abstractmethod
    def log_probability(self, own: Array, y: Array, se: Array, mean: Array, tau2: Array) -> Array:
        """log π."""

    @abstractmethod
    def miss(self, own: Array, se: Array, mean: Array, tau2: Array) -> Array:
        """1 − q, computed so that it keeps its digits when nearly every study is published."""

    @abstractmethod
    def limits(self, region: Any) -> list[tuple[Any, Any]]:
        """The lowest and highest value of each parameter, in NumPy."""

    @abstractmethod
    def assumptions(self, region: Any) -> dict[str, str]:
        """What each edge of the region assumes, in words that follow "the assumption that"."""

    def without_bias(self) -> dict[str, float]:
        """Values at which a study's result has no bearing on its publication, if it has any."""
        return {}

    def record(self) -> dict[str, Any]:
        """The model as JSON."""
        return {"name": type(self).__name__.lower(), **vars(self)}

    def caveats(self, y: np.ndarray, se: np.ndarray) -> list[str]:
        """What these studies cannot tell about the model."""
        return []


class GeneralModel(Model):
    """A model that the general search fits. It moves one variable for each of `names`.

    `held` has the parameters that are held, and NaN for the others.
    """

    @abstractmethod
    def boxes(self, region: Any) -> tuple[Array, Array]:
        """The region as a union of boxes: their lower and upper corners, one row a box."""

    @abstractmethod
    def starts(self) -> np.ndarray:
        """One row a climb in each box.

        Columns: θ's shift in standard deviations of the effects, τ² as a multiple of its moment
        estimate, and each variable as a share of the way across its box.
        """

    @abstractmethod
    def edges(self, own: Array, region: Any) -> dict[str, Array]:
        """Whether the parameters lie on each edge that `assumptions` names."""

    @property
    def work(self) -> int:
        """Roughly how many values `miss` handles for each study."""
        return 1

    def unselected(self) -> np.ndarray | None:
        """The variables at which every study is published, if the region includes that."""
        return None

    def parameters(self, x: Array, held: Array, region: Any) -> Array:
        """The solver's variables, which should be of order one, as parameters."""
        return x

    def variables(self, own: Array, held: Array, region: Any) -> Array:
        """The inverse of `parameters`."""
        return own


def share_assumed(region: Any) -> str:
    """What the general search assumes of every model."""
    return f"at least {100 * region.min_probability:g}% of studies were published (min_probability)"


def checked_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise InputError(
            "model must be one such as jc.models.Copas(), Step(), Probit() or Custom(...), with "
            f"its brackets, not {model!r}"
        )
    return model
