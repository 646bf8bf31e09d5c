"""The model's parameters, in the paper's order."""

from typing import Any, NamedTuple

# An intercept at which every Φ(v) is exactly 1: it stands for no selection.
CERTAIN = 1e4


class Gamma(NamedTuple):
    """γ: the selection curve (gamma1, gamma2), the correlation, heterogeneity and effect."""

    gamma1: Any
    gamma2: Any
    rho: Any
    tau: Any
    theta: Any


class Parameters(NamedTuple):
    """All seven parameters: the number of studies, the chance of publication, and γ."""

    N: Any
    alpha: Any
    gamma1: Any
    gamma2: Any
    rho: Any
    tau: Any
    theta: Any

    @property
    def gamma(self) -> Gamma:
        return Gamma(*self[2:])


def as_gamma(gamma: Any) -> Gamma:
    """Any sequence of five values as a `Gamma`."""
    try:
        return Gamma(*gamma)
    except TypeError:
        raise ValueError(
            f"gamma must hold five values (gamma1, gamma2, rho, tau, theta), not {gamma!r}"
        ) from None
