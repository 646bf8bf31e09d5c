"""Information at a fit, and the covariance that follows where it means something."""

from typing import NamedTuple

import numpy as np

from jaxcopas.data.errors import InputError, Status
from jaxcopas.data.region import Bound, bound_names
from jaxcopas.display.layout import Display, column_rows, displayed
from jaxcopas.fitting import kernels
from jaxcopas.fitting.engine import Fitted
from jaxcopas.likelihood.parameters import COUNTS, Parameters, split

SINGULAR = "the information matrix is singular or not positive definite"
# Past this condition number, once scaled to a unit diagonal, an inverse is mostly rounding.
_CONDITION = 1e10


@displayed
class Information(NamedTuple):
    """The information that a study carries at a fit, and the covariance that follows.

    Attributes
    ----------
    names
        The parameters that were estimated, in the order of `matrix`.
    matrix
        The information a study about them, where N counts as N/N̂.
    covariance
        Of all the parameters, in the order of the fit's `parameters` and in their units. It is NaN
        for those that the fit gives no variance.
    problem
        Why more than that is NaN, or an empty string.

    Examples
    --------
    >>> jc.fit(jc.load_example("egger2001"), selection=(-0.7, 0.2)).information().names
    ('N', 'alpha', 'rho', 'tau', 'theta')
    """

    names: tuple[str, ...]
    matrix: np.ndarray
    covariance: np.ndarray
    problem: str | np.ndarray

    def _display(self) -> Display:
        if self.matrix.ndim > 2:
            return Display(
                f"Information about {', '.join(self.names)}: {len(self.matrix):,} matrices"
            )
        rows = column_rows({"": self.names} | dict(zip(self.names, self.matrix.T, strict=True)))
        notes = [f"Some variances are missing: {self.problem}."] if self.problem else []
        return Display("Information a study", rows, notes=notes)


def quadrature_nodes(rho: float) -> int:
    """Enough to resolve Φ(v), whose slope in the standardised effect is up to ρ/√(1 − ρ²)."""
    return 401 if rho <= 0.99 else 4001


def inverse(matrices: np.ndarray) -> np.ndarray:
    """Invert each matrix that is safely positive definite; the others give NaN."""
    diagonal = np.diagonal(matrices, axis1=1, axis2=2)
    usable = np.isfinite(matrices).all(axis=(1, 2)) & (diagonal > 0).all(axis=1)
    root = np.sqrt(diagonal[usable])
    scale = root[:, :, None] * root[:, None, :]
    values, vectors = np.linalg.eigh(matrices[usable] / scale)
    values[values[:, 0] * _CONDITION <= values[:, -1]] = np.nan
    result = np.full(matrices.shape, np.nan)
    result[usable] = (vectors / values[:, None]) @ vectors.swapaxes(1, 2) / scale
    return result


def count_variance(phi1: np.ndarray, phi2: np.ndarray, curve: np.ndarray) -> np.ndarray:
    """Theorem 2's σc², given the curve's block of V_c⁻¹."""
    return np.maximum(phi1 - 1, 0) + np.einsum("...i,...ij,...j", phi2, curve, phi2)


def _obstacles(fitted: Fitted) -> np.ndarray:
    """Why asymptotic normality fails for each data set, or an empty string."""
    bounds = fitted.optimum.bounds
    if fitted.options.method == "em":
        bounds = bounds & Bound.min_tau
    problem = np.full(len(bounds), "", object)
    for flags in np.unique(bounds[bounds != 0]):
        problem[bounds == flags] = f"the fit lies on a bound ({', '.join(bound_names(flags))})"
    problem[fitted.optimum.no_selection] = "the fit has no selection, a limit of the region"
    for code in np.unique(fitted.status[fitted.status != Status.OK]):
        problem[fitted.status == code] = Status(code).message
    return problem


def _with_counts_profiled(fitted: Fitted, kind: str) -> Information:
    """For any model: all but N and α, which have profile intervals."""
    options, (count, size) = fitted.options, fitted.optimum.parameters.shape
    if kind != "observed":
        raise InputError(
            "only the Copas model has an expected information, and only without moderators and "
            "with nothing but its curve held"
        )
    if options.penalty and options.penalty.uses_counts:
        raise InputError(
            "with a penalty on N or alpha, only the Copas model with nothing but its curve held "
            "has Wald errors; use the profile intervals"
        )
    whole = np.full((count, size, size), np.nan)
    for places, matrix in fitted.each(kernels.profile_information):
        whole[places] = matrix
    names = np.array(options.names)
    params = split(options.model.names, fitted.optimum.parameters.T).params
    estimated = ~np.isin(names, (*COUNTS, *options.hold))
    at = np.ix_(np.arange(count), *[np.flatnonzero(estimated)] * 2)
    known = np.zeros((count, size), bool)
    known[:, np.isin(names, options.model.names)] = options.model.is_fixed(params).T
    either = known[:, :, None] | known[:, None, :]
    covariance = np.full(whole.shape, np.nan)
    covariance[at] = np.where(either[at], 0, inverse(np.where(either, np.eye(size), whole)[at]))
    problem = _obstacles(fitted)
    problem[(problem == "") & np.isnan(covariance[at]).any(axis=(1, 2))] = SINGULAR
    covariance[problem != ""] = np.nan
    matrix = whole[at] / fitted.estimate("N")[:, None, None]
    return Information(tuple(names[estimated].tolist()), matrix, covariance, problem)


def information(fitted: Fitted, kind: str) -> Information:
    options, count = fitted.options, len(fitted.rows)
    if fitted.data.clustered:
        raise InputError(
            "the information takes the effects as independent, so with clusters there are no "
            "standard errors or Wald intervals; use the profile intervals"
        )
    if not options.has_papers_information:
        return _with_counts_profiled(fitted, kind)
    names, by_em = np.array(Parameters._fields), options.method == "em"
    free_curve = options.free_curve and not by_em
    estimated = np.array(
        Parameters(
            N=options.method == "full",
            alpha=options.method == "full",
            gamma1=free_curve,
            gamma2=free_curve,
            rho=not by_em,
            tau=True,
            theta=True,
        )
    )
    at, size = np.ix_(np.arange(count), *[np.flatnonzero(estimated)] * 2), len(names)
    N, curve = Parameters._fields.index("N"), np.isin(names, options.model.curve)

    largest_rho = np.max(options.region.max_rho, initial=0)
    kernel_options = options.method, quadrature_nodes(largest_rho) if kind == "expected" else 0
    whole, phi1, phi2 = np.full((count, size, size), np.nan), np.ones(count), np.zeros((count, 2))
    for places, (matrix, moments) in fitted.each(kernels.papers_information, kernel_options):
        whole[places], phi1[places], phi2[places] = matrix, moments.phi1, moments.phi2

    covariance = np.full(whole.shape, np.nan)
    covariance[at] = inverse(whole[at])
    problem = _obstacles(fitted)
    problem[(problem == "") & np.isnan(covariance[at]).any(axis=(1, 2))] = SINGULAR
    if options.method != "full":
        # Ñ = Σ 1/Φ(u) inherits the error of an estimated curve, with slope −φ2. A known curve has
        # no covariance with the parameters that have a variance.
        by_curve = covariance[:, curve] if free_curve else 0 * covariance[:, [-1, -1]]
        covariance[:, N] = covariance[:, :, N] = -np.einsum("ki,kij->kj", phi2, by_curve)
        covariance[:, N, N] = count_variance(phi1, phi2, np.nan_to_num(by_curve[:, :, curve]))
    total = fitted.estimate("N")[:, None]
    units = np.where(names == "N", total, 1)
    covariance *= units[:, :, None] * units[:, None, :] / total[:, None]
    variance = covariance[:, N, N].copy()
    covariance[problem != ""] = np.nan
    if options.method != "full" and not free_curve:
        # At a known curve Ñ and its variance involve none of ρ, τ and θ, nor their bounds.
        covariance[:, N, N] = np.where(fitted.status == Status.OK, variance, np.nan)
    return Information(tuple(names[estimated].tolist()), whole[at], covariance, problem)
