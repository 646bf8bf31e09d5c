"""`expected_information`: the paper's Ω at any γ and distribution of s."""

from typing import NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxcopas.data.arrays import numbers
from jaxcopas.data.checks import require
from jaxcopas.data.errors import InputError, warn
from jaxcopas.display.layout import Display, column_rows, displayed
from jaxcopas.fitting.information import SINGULAR, count_variance, inverse, quadrature_nodes
from jaxcopas.likelihood import information as formulas
from jaxcopas.likelihood.parameters import Gamma
from jaxcopas.models.copas import Copas
from jaxcopas.runtime.guards import own_settings, uninterrupted
from jaxcopas.simulation.simulate import PAPER_MEAN, PAPER_SD, Truth, checked_truth


@displayed
class ExpectedInformation(NamedTuple):
    """Ω in (N/N0, α, γ) and its parts. What rests on an inverse is NaN if Ω is singular.

    Attributes
    ----------
    omega
        Ω, of shape (7, 7).
    V_c, V_m
        Its parts from the conditional and from the marginal likelihood.
    alpha
        The chance that a study is published, on average.
    phi1, phi2
        The paper's moments φ1 and φ2 of the selection curve.
    covariance
        Ω⁻¹, the limit of N0 times the covariance of (N̂/N0, α̂, γ̂).
    sigma2, sigma2_c
        The first entry of `covariance`, and the same for the inverse-probability estimate of N.
    singular
        Whether Ω has no inverse.

    Examples
    --------
    >>> found = jc.expected_information((-0.6, 0.8, 0.2, 0.5, 0.4))
    >>> found.omega.shape, found.singular
    ((7, 7), False)
    """

    omega: np.ndarray
    V_c: np.ndarray
    V_m: np.ndarray
    alpha: float
    phi1: float
    phi2: np.ndarray
    covariance: np.ndarray
    sigma2: float
    sigma2_c: float
    singular: bool

    def _display(self) -> Display:
        names = "N/N0", "alpha", "gamma1", "gamma2", "rho", "tau", "theta"
        rows = column_rows({"": names} | dict(zip(names, self.omega.T, strict=True)))
        variances = f"{self.sigma2:.4g} (full), {self.sigma2_c:.4g} (conditional)"
        key = ["It is singular." if self.singular else f"Asymptotic variance for N: {variances}"]
        return Display(f"Expected information, with {self.alpha:.1%} published", rows, key)


@runtime_checkable
class HasQuantiles(Protocol):
    """A frozen SciPy distribution, or anything else with a quantile function."""

    def ppf(self, q: np.ndarray, /) -> np.ndarray: ...


def _distribution(
    se: ArrayLike | HasQuantiles | None, weights: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray]:
    if se is None:
        from scipy.stats import foldnorm

        se = foldnorm(PAPER_MEAN / PAPER_SD, scale=PAPER_SD)
    if isinstance(se, HasQuantiles):
        if weights is not None:
            raise InputError("weights go with an array of standard errors, not a distribution")
        # Gauss–Legendre over quantiles, on panels that halve toward both tails.
        half = np.append(0, 0.5 ** np.arange(30, 0, -1))
        edges = np.append(half, 1 - half[-2::-1])
        nodes, mass = np.polynomial.legendre.leggauss(8)
        widths = np.diff(edges)[:, None] / 2
        se, weights = se.ppf((edges[:-1, None] + widths * (nodes + 1)).ravel()), widths * mass
    se = numbers(se, "se").ravel()
    weights = np.ones(len(se)) if weights is None else numbers(weights, "weights").ravel()
    require(np.isfinite(se) & (se > 0), se, "se", "positive and finite")
    require(np.isfinite(weights) & (weights >= 0), weights, "weights", "finite and at least 0")
    if len(weights) != len(se) or not weights.any():
        raise InputError("se needs at least one value, and weights one for each, not all 0")
    return se, weights / weights.sum()


@jax.jit(static_argnums=3)
def _parts(gamma: Gamma, se: jax.Array, weights: jax.Array, nodes: int) -> tuple[jax.Array, ...]:
    moments = formulas.curve_moments(gamma, se, weights)
    v_c = formulas.conditional_information(gamma, se, weights, nodes)
    v_m = formulas.marginal_information(moments)
    return formulas.omega(v_c, v_m), v_c, v_m, *moments


def expected_information(
    gamma: Truth, se: ArrayLike | HasQuantiles | None = None, weights: ArrayLike | None = None
) -> ExpectedInformation:
    """The asymptotic information of Theorems 1 and 2, by quadrature.

    Parameters
    ----------
    gamma
        The Copas model's (gamma1, gamma2, rho, tau, theta), or a dict of them by name.
    se, weights
        The distribution of s among all studies: values with optional weights, or a frozen SciPy
        distribution. By default the paper's.

    Returns
    -------
    ExpectedInformation
        Ω, its parts, and the asymptotic variances that follow.

    Examples
    --------
    >>> found = jc.expected_information((-0.6, 0.8, 0.2, 0.5, 0.4))
    >>> round(found.alpha, 2), round(found.sigma2)
    (0.8, 1345)
    """
    gamma = Gamma(*checked_truth(Copas(), gamma))
    require(abs(gamma.rho) <= 0.9999, gamma.rho, "rho", "at most 0.9999 in size")
    require(np.isfinite(gamma.gamma1), gamma.gamma1, "gamma1", "finite")
    with own_settings(), uninterrupted():
        parts = _parts(gamma, *_distribution(se, weights), quadrature_nodes(abs(gamma.rho)))
    omega, v_c, v_m, alpha, phi1, phi2 = map(np.array, parts)
    covariance = inverse(omega[None])[0]
    singular = bool(np.isnan(covariance).any())
    if singular:
        warn(f"there are no asymptotic variances at this gamma: {SINGULAR}")
    sigma2_c = count_variance(phi1, phi2, inverse(v_c[None])[0, :2, :2])
    return ExpectedInformation(
        omega=omega,
        V_c=v_c,
        V_m=v_m,
        alpha=float(alpha),
        phi1=float(phi1),
        phi2=phi2,
        covariance=covariance,
        sigma2=float(covariance[0, 0]),
        sigma2_c=float(sigma2_c),
        singular=singular,
    )
