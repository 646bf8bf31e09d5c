"""The one order in which parameters are laid out, and the paper's own by name."""

from collections.abc import Iterable, Sequence
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
from jax import Array

# An intercept at which every Φ(v) is exactly 1: it stands for no selection.
CERTAIN = 1e4

Value = TypeVar("Value")
Values = TypeVar("Values", Array, np.ndarray)
# A model's own parameters, in the order in which it declares them.
Params: TypeAlias = Array | Sequence[Array]
# One normal of a mixture of true effects: its share, and its mean and variance in units of τ.
Component: TypeAlias = tuple[Values | float, Values | float, Values | float]

COUNTS = ("N", "alpha")


def parameter_names(names: Sequence[str], slopes: Sequence[str] = ()) -> tuple[str, ...]:
    """The order of every array of parameters."""
    return *COUNTS, *names, "tau", "theta", *slopes


class Split(NamedTuple, Generic[Values]):
    """Parameters in the order of `parameter_names`, taken apart. `means` is θ and the slopes."""

    N: Values
    alpha: Values
    params: Values
    tau: Values
    means: Values

    @property
    def theta(self) -> Values:
        return self.means[0]

    @property
    def slopes(self) -> Values:
        return self.means[1:]


def split(names: Sequence[str], values: Values) -> Split[Values]:
    """Along the first axis, for a model whose own parameters have these names."""
    tau = parameter_names(names).index("tau")
    return Split(values[0], values[1], values[len(COUNTS) : tau], values[tau], values[tau + 1 :])


class Gamma(NamedTuple, Generic[Value]):
    """γ of the Copas model, in the paper's order.

    Attributes
    ----------
    gamma1, gamma2
        The selection curve: a study with standard error s is published with chance Φ(γ1 + γ2/s).
    rho
        The correlation between a study's sampling error and its being published.
    tau, theta
        The standard deviation and the mean of the true effects.

    Examples
    --------
    >>> jc.Gamma(-0.6, 0.8, rho=0.2, tau=0.5, theta=0.4).theta
    0.4
    """

    gamma1: Value
    gamma2: Value
    rho: Value
    tau: Value
    theta: Value


class Parameters(NamedTuple, Generic[Value]):
    """All seven parameters of the Copas model. A penalty is a function of these.

    Attributes
    ----------
    N, alpha
        The number of studies, published or not, and the overall chance of publication.
    gamma1, gamma2, rho, tau, theta
        As in `Gamma`.

    Examples
    --------
    >>> jc.Parameters(50, 0.8, -0.6, 0.8, 0.2, 0.5, 0.4).gamma.rho
    0.2
    """

    N: Value
    alpha: Value
    gamma1: Value
    gamma2: Value
    rho: Value
    tau: Value
    theta: Value

    @property
    def gamma(self) -> Gamma[Value]:
        """All but N and α."""
        return Gamma(self.gamma1, self.gamma2, self.rho, self.tau, self.theta)


def as_gamma(gamma: Iterable[Value]) -> Gamma[Value]:
    """Any sequence of five values as a `Gamma`."""
    try:
        return Gamma(*gamma)
    except TypeError:
        raise ValueError(
            f"gamma must hold five values (gamma1, gamma2, rho, tau, theta), not {gamma!r}"
        ) from None
