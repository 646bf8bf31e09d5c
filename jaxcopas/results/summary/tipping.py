"""How much selection would leave an effect unclear, and whether its estimate is arbitrary."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcopas.data.checks import normal_quantile
from jaxcopas.data.errors import Status
from jaxcopas.inference.ends import outermost
from jaxcopas.inference.engine import Fitted
from jaxcopas.inference.moderated import measured_from
from jaxcopas.inference.pooling import cluster_allowance
from jaxcopas.inference.pooling.estimates import t_quantile
from jaxcopas.inference.profiles import held_maxima
from jaxcopas.results.comparison import centre
from jaxcopas.results.notes import wrong_direction
from jaxcopas.results.summary.leeway import Probe, refits, rejected
from jaxcopas.results.summary.preference import Preference, tipping_preference

if TYPE_CHECKING:
    from jaxcopas.results.fit import Fit

# The values of `min_probability` that are tried, here and in a report's plot.
CHANCES = np.array([0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0.05])
# A log-likelihood this little below the highest fits almost as well.
ALMOST_AS_WELL = 0.5


class Tipping(NamedTuple):
    """`chance` is the highest `min_probability` tried at which the fit's effect is not clear.

    It is 0 if there is none, and NaN if the fit holds or is told anything of selection, or
    assumes the wrong direction for it, or if the fit at the lowest failed.
    """

    preference: Preference
    chance: float


def _preference(fit: "Fit", side: int, level: float) -> Preference:
    (y, se), data, rows = fit._tested, fit._fitted.data, fit._fitted.rows
    cut = normal_quantile(level)
    if data.clustered:
        ratio, df = cluster_allowance(data, rows, np.append(1, centre(fit.studies)))
        cut = float((np.sqrt(np.maximum(ratio, 1)) * t_quantile(df, level))[0])
    exempt = np.zeros(fit.n, bool) if fit.studies.exempt is None else fit.studies.exempt
    return tipping_preference(side * y, se, data.moderator_block(rows, fit.n)[0], exempt, cut)


def _chance(fit: "Fit", is_clear: bool, calibration: str, level: float) -> float:
    """A lower floor allows more, so only those on one side of the fit's own need be tried."""
    own = float(fit.region.min_probability)
    chances = CHANCES[own > CHANCES] if is_clear else CHANCES[own < CHANCES]
    if not len(chances):
        return 0.0 if is_clear else own
    fitted = refits(fit, [fit.region._replace(min_probability=chance) for chance in chances])
    found = np.flatnonzero(fitted.status == Status.OK)
    probes = [Probe(row, "theta", 0.0) for row in found.tolist()]
    clear = rejected(fitted, probes, calibration, normal_quantile(level))
    if not clear.all():
        return float(chances[found[clear.argmin()]])
    if not is_clear:
        return own
    # Nothing can be said of the lowest floor if its fit failed.
    return 0.0 if fitted.status[-1] == Status.OK else math.nan


def tipping(
    fit: "Fit", side: int, is_clear: bool, calibration: str | None, level: float
) -> Tipping:
    """For an uncorrected effect on this `side` of 0, which the fit finds clear or not."""
    known, chance = fit._fitted.data.known, math.nan
    counted = known is not None and known.bounds_total[fit._fitted.rows[0]]
    tests_it = not (fit.hold or counted or wrong_direction(fit))
    if calibration and "min_probability" in fit.model.region and tests_it:
        chance = _chance(fit, is_clear, calibration, level)
    return Tipping(_preference(fit, side, level), chance)


def plateau(fit: "Fit", error: float) -> tuple[float, float] | None:
    """The effects that fit almost as well as the best, if the estimate is arbitrary among them.

    It is if ℓ is still that high two uncorrected standard errors away, where a likelihood as sharp
    as the uncorrected one has fallen four times as far.
    """
    if fit.method == "em" or "theta" in fit.hold or not fit.converged:
        return None
    fitted: Fitted = measured_from(fit._fitted, centre(fit.studies)) if fit.slopes else fit._fitted
    held = np.full((2, len(fitted.options.names)), np.nan)
    either_side = fitted.estimate("theta") + [-2 * error, 2 * error]
    held[:, fitted.options.names.index("theta")] = either_side
    heights = held_maxima(fitted.subset(np.zeros(2, int)), held).loglik
    if not (heights > fit.loglik - ALMOST_AS_WELL).any():
        return None
    cuts = np.full((2, 1), math.sqrt(2 * ALMOST_AS_WELL))
    (lower,), (upper,) = outermost(fitted, "theta", cuts, None).ends
    return (float(lower), float(upper)) if math.isfinite(upper - lower) else None
