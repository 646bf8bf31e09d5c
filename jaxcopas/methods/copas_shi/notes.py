"""Plain sentences on a Copas–Shi analysis."""

import numpy as np

from jaxcopas.data.errors import FEW_STUDIES, LEAST_PROBABILITY, few_studies
from jaxcopas.data.studies import Studies
from jaxcopas.methods.copas_shi.climbs import MAX_RHO
from jaxcopas.methods.copas_shi.path import SelectionPath

# Residual asymmetry with a p-value above this counts as explained.
SIGNIFICANCE = 0.1


def _estimate(path: SelectionPath, index: int) -> str:
    if np.isnan(path.se[index]):
        return f"{path.theta[index]:.3g}, with no Wald interval"
    limits = f"{path.lower[index]:.3g} to {path.upper[index]:.3g}"
    return f"{path.theta[index]:.3g} (95% interval {limits})"


def conclusion(path: SelectionPath, adjusted: int | None, p_at_edge: float) -> str:
    """`p_at_edge` is the residual test where the path leaves the grid, past its last point."""
    if adjusted is None:
        sentence = (
            "There is no adjusted estimate: at no point of the path does selection explain the "
            f"asymmetry of the funnel plot (every p is at most {SIGNIFICANCE:g})."
        )
        if p_at_edge > SIGNIFICANCE:
            sentence += (
                " Stronger selection does: past the last contour, at the edge of the grid, "
                f"p = {p_at_edge:.2g}."
            )
        return sentence
    p_value = f"p = {path.p_residual[adjusted]:.2g}"
    if adjusted == 0:
        return (
            f"The funnel plot shows no clear asymmetry without selection ({p_value}), so the "
            f"adjusted estimate is the uncorrected one, {_estimate(path, 0)}. This does not show "
            "that there is no publication bias."
        )
    return (
        f"The adjusted estimate is {_estimate(path, adjusted)}, against {path.theta[0]:.3g} "
        "uncorrected. It belongs to the first point of the path that leaves no clear asymmetry "
        f"({p_value}), where the least precise study had a chance of publication of "
        f"{100 * path.probability_least_precise[adjusted]:.0f}% and the "
        f"expected number of unpublished studies is {path.unpublished[adjusted]:.1f}. Each "
        "point takes its selection curve as known."
    )


def setting_notes(
    studies: Studies, least_probability: float, grid_converged: np.ndarray
) -> list[str]:
    """On the studies and the grid, whose lowest chance of publication is `least_probability`."""
    notes = [few_studies(len(studies))] if len(studies) < FEW_STUDIES else []
    if np.ptp(studies.y) == 0:
        notes.append(
            "All the effects are equal, so selection in either direction fits equally well. The "
            "grid and the path show selection for larger effects."
        )
    if least_probability < LEAST_PROBABILITY:
        notes.append(
            "The standard errors are so alike that the grid reaches chances of publication below "
            f"{LEAST_PROBABILITY:g}. Its contours are far apart, and the path may step over all "
            "plausible selection."
        )
    if not grid_converged.all():
        notes.append(
            f"The fit did not converge at {(~grid_converged).sum()} of the grid's "
            f"{grid_converged.size} curves, which may bend the contours and turn the path."
        )
    return notes


def path_notes(path: SelectionPath, adjusted: int | None, jumped: np.ndarray) -> list[str]:
    """On points that are unconverged, lack an interval, rest on a limit or have `jumped` peaks."""

    def points(marked: np.ndarray) -> str:
        count = f"{marked.sum()} of the path's {len(marked)} points"
        if adjusted is not None and marked[adjusted]:
            return f"{count}, the adjusted estimate among them"
        return count

    notes = []
    if len(path.theta) == 1:
        notes.append("The path crosses no contour of theta, so its only point is no selection.")
    if not path.converged.all():
        notes.append(
            f"The fit or its test did not converge at {points(~path.converged)}. Do not rely on "
            "those numbers."
        )
    if jumped.any():
        notes.append(
            f"Theta jumps past a contour at {points(jumped)}: the likelihood has two peaks of "
            "about equal height there, and slightly weaker selection gives another estimate."
        )
    missing = np.isnan(path.se)
    if (unexplained := missing & path.converged).any():
        notes.append(
            f"There is no standard error or interval at {points(unexplained)}: the peak of the "
            "likelihood is flat there, or is a sharp edge (tau is about 0 and rho is on its "
            "limit), so its curvature does not measure uncertainty."
        )
    if (limited := (np.abs(path.rho) == MAX_RHO) & ~missing).any():
        notes.append(
            f"Rho is on its limit of ±{MAX_RHO:g} at {points(limited)}. The intervals there take "
            "rho as known, and may be too narrow."
        )
    return notes
