"""Information at a fit, and the covariance that follows where it means something."""

from typing import Any, NamedTuple

import numpy as np

from jaxcopas.data.errors import InputError, Status
from jaxcopas.display.columns import column_rows
from jaxcopas.display.layout import Display, displayed
from jaxcopas.inference import kernels
from jaxcopas.inference.engine import Fitted
from jaxcopas.likelihood.parameters import Parameters
from jaxcopas.models import Step
from jaxcopas.search.problem import Bound, bound_names

SINGULAR = "the information matrix is singular or not positive definite"
# Past this condition number, once scaled to a unit diagonal, an inverse is mostly rounding.
_CONDITION = 1e10


@displayed
class Information(NamedTuple):
    """The information a study about `names`, where N counts as N/N̂.

    `covariance` has all the parameters, (N, α, γ1, γ2, ρ, τ, θ) for the paper's, in their units,
    NaN for those that the fit gives no variance. If more is NaN, `problem` says why.
    """

    names: tuple[str, ...]
    matrix: np.ndarray
    covariance: np.ndarray
    problem: Any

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
    bounds = fitted.peak.bounds
    if fitted.engine.options.method == "em":
        bounds = bounds & Bound.min_tau
    problem = np.full(len(bounds), "", object)
    for flags in np.unique(bounds[bounds != 0]):
        problem[bounds == flags] = f"the fit lies on a bound ({', '.join(bound_names(flags))})"
    problem[fitted.peak.no_selection] = "the fit has no selection, a limit of the region"
    for code in np.unique(fitted.status[fitted.status != Status.OK]):
        problem[fitted.status == code] = Status(code).message
    return problem


def _with_counts_profiled(fitted: Fitted, kind: str) -> Information:
    """For other models and for moderators: all but N and α, which have profile intervals."""
    options, (count, size) = fitted.engine.options, fitted.peak.parameters.shape
    if kind != "observed":
        raise InputError("only the Copas model without moderators has an expected information")
    whole = np.full((count, size, size), np.nan)
    for places, matrix in fitted.each(kernels.profile_information):
        whole[places, 2:, 2:] = matrix
    estimated = np.arange(size) >= (2 if options.curve is None else 4)
    at = np.ix_(np.arange(count), estimated, estimated)
    # A step's largest weight is 1 by definition.
    names = np.array(options.names)
    known = (fitted.peak.parameters == 1) & np.isin(names, options.model.names)
    known &= isinstance(options.model, Step)
    either = known[:, :, None] | known[:, None, :]
    covariance = np.full(whole.shape, np.nan)
    covariance[at] = np.where(either[at], 0, inverse(np.where(either, np.eye(size), whole)[at]))
    problem = _obstacles(fitted)
    problem[(problem == "") & np.isnan(covariance[:, -1, -1])] = SINGULAR
    covariance[problem != ""] = np.nan
    matrix = whole[at] / fitted.estimate("N")[:, None, None]
    return Information(tuple(names[estimated].tolist()), matrix, covariance, problem)


def information(fitted: Fitted, kind: str) -> Information:
    options, count = fitted.engine.options, len(fitted.rows)
    if fitted.engine.data.clustered:
        raise InputError(
            "the information takes the effects as independent, so with clusters there are no "
            "standard errors or Wald intervals; use the profile intervals"
        )
    if not options.is_the_papers:
        return _with_counts_profiled(fitted, kind)
    estimated = np.full(7, options.method == "full")
    estimated[2:4] = options.curve is None and options.method != "em"
    estimated[4:] = options.method != "em", True, True
    at = np.ix_(np.arange(count), estimated, estimated)

    largest_rho = options.region.max_rho.max(initial=0)
    nodes = quadrature_nodes(largest_rho) if kind == "expected" else 0
    whole, phi1, phi2 = np.full((count, 7, 7), np.nan), np.ones(count), np.zeros((count, 2))
    for places, (matrix, moments) in fitted.each(kernels.information, (options.method, nodes)):
        whole[places], phi1[places], phi2[places] = matrix, moments.phi1, moments.phi2

    covariance = np.full(whole.shape, np.nan)
    covariance[at] = inverse(whole[at])
    problem = _obstacles(fitted)
    problem[(problem == "") & np.isnan(covariance[:, 6, 6])] = SINGULAR
    if options.method != "full":
        # Ñ = Σ 1/Φ(u) inherits the error of an estimated curve, with slope −φ2.
        by_curve = covariance[:, 2:4] if estimated[2] else 0 * covariance[:, 6:].repeat(2, axis=1)
        covariance[:, 0] = covariance[:, :, 0] = -np.einsum("ki,kij->kj", phi2, by_curve)
        covariance[:, 0, 0] = count_variance(phi1, phi2, np.nan_to_num(by_curve[:, :, 2:4]))
    N = fitted.peak.parameters[:, :1]
    units = np.hstack([N, np.ones((count, 6))])
    covariance *= units[:, :, None] * units[:, None, :] / N[:, None]
    variance = covariance[:, 0, 0].copy()
    covariance[problem != ""] = np.nan
    if options.method != "full" and not estimated[2]:
        # At a known curve Ñ and its variance involve none of ρ, τ and θ, nor their bounds.
        covariance[:, 0, 0] = np.where(fitted.status == Status.OK, variance, np.nan)
    names = tuple(np.array(Parameters._fields)[estimated].tolist())
    return Information(names, whole[at], covariance, problem)
