"""The tipping point: how much selection would leave an effect no longer significant.

The preference for significant results is the one-step model with its weight imposed, as in Vevea
and Woods (2005). It is fitted in NumPy, so that a summary need not compile a second model for one
number. A test holds it equal to `Step`.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcopas.classical.clusters import cluster_allowance
from jaxcopas.classical.estimates import t_quantile
from jaxcopas.data.checks import normal_quantile
from jaxcopas.data.errors import Status
from jaxcopas.fitting.result import Fit
from jaxcopas.fitting.sensitivity import mean_moderators
from jaxcopas.report.leeway import Hypothesis, refits, rejected
from jaxcopas.report.notes import wrong_direction

RATIOS = np.array([1, 1.5, 2, 3, 4.5, 7, 10, 15, 25, 50, 100])
_SIGNIFICANT = -special.ndtri(0.025)
# τ is found on a grid of so many points, which closes in on the best one so many times.
_POINTS, _ZOOMS, _NEWTON_STEPS = 7, 5, 2


class Preference(NamedTuple):
    """How many times as likely to appear a significant result would have to be.

    `ratio` is 1 if the effect is not clear even so, and infinite if the last of `RATIOS` is not
    enough. `missing` is how many studies would then be unpublished, if there were no effect.
    """

    ratio: float
    missing: float


class _Maxima(NamedTuple):
    """One entry for each of `RATIOS`."""

    loglik: np.ndarray
    first_coefficient: np.ndarray
    missing: np.ndarray


def _maxima(y: np.ndarray, se: np.ndarray, design: np.ndarray, exempt: np.ndarray) -> _Maxima:
    """Arrays have axes for the ratio, τ and the study. Given τ, the likelihood is concave."""
    lost, rows = (1 - 1 / RATIOS)[:, None, None] * ~exempt, np.arange(len(RATIOS))
    weight = 1 / (se**2 + np.median(se) ** 2)
    start = np.linalg.lstsq(design * weight[:, None] ** 0.5, y * weight**0.5)[0]
    coefficients = np.tile(start, (len(RATIOS), _POINTS, 1))
    low, high = np.zeros(len(RATIOS)), np.full(len(RATIOS), 1.5 * np.sqrt(np.mean(y**2)))
    for _ in range(_ZOOMS):
        taus = np.linspace(low, high, _POINTS, axis=1)
        sd = np.hypot(taus[..., None], se)
        for step in range(_NEWTON_STEPS + 1):
            mean = coefficients @ design.T
            cut, residual = (_SIGNIFICANT * se - mean) / sd, (y - mean) / sd
            chance = 1 - lost * special.ndtr(cut)
            if step == _NEWTON_STEPS or not design.size:
                break
            # The mean and the variance of a published study's residual.
            shift = lost * np.exp(-0.5 * cut**2) / (np.sqrt(2 * np.pi) * chance)
            variance = np.maximum(1 + shift * (cut - shift), 0.3)
            information = (design.T * (variance / sd**2)[..., None, :]) @ design
            score = ((residual - shift) / sd) @ design
            coefficients = coefficients + np.linalg.solve(information, score[..., None])[..., 0]
        loglik = -(0.5 * residual**2 + np.log(sd * chance)).sum(axis=2)
        best, spacing = loglik.argmax(axis=1), (high - low) / (_POINTS - 1)
        low, high = np.maximum(taus[rows, best] - spacing, 0), taus[rows, best] + spacing
        coefficients = coefficients[rows, best, None].repeat(_POINTS, axis=1)
    missing = (1 / chance[rows, best] - 1).sum(axis=1)
    return _Maxima(loglik[rows, best], coefficients[:, 0, :1].sum(axis=1), missing)


def tipping_preference(
    y: np.ndarray, se: np.ndarray, moderators: np.ndarray, exempt: np.ndarray, cut: float
) -> Preference:
    """For a positive effect, which is clear while the root of its statistic exceeds `cut`."""
    centred = moderators - moderators.mean(axis=0)
    centred /= centred.std(axis=0)
    free = _maxima(y, se, np.column_stack([np.ones(len(y)), centred]), exempt)
    null = _maxima(y, se, centred, exempt)
    root = np.sign(free.first_coefficient) * np.sqrt(2 * np.maximum(free.loglik - null.loglik, 0))
    if (root > cut).all():
        return Preference(np.inf, np.nan)
    if (past := int(np.argmax(root <= cut))) == 0:
        return Preference(1.0, 0.0)
    pair = [past, past - 1]
    ratio = np.exp(np.interp(cut, root[pair], np.log(RATIOS[pair])))
    return Preference(float(ratio), float(np.interp(ratio, RATIOS, null.missing)))


# The values of `min_probability` that are tried, here and in a report's plot.
CHANCES = np.array([0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0.05])


class Tipping(NamedTuple):
    """`chance` is the highest `min_probability` tried at which the fit's effect is not clear.

    It is 0 if there is none, and NaN if the fit holds or is told anything of selection, or
    assumes the wrong direction for it, or if the fit at the lowest failed.
    """

    preference: Preference
    chance: float


def _preference(fit: Fit, side: int, level: float) -> Preference:
    (y, se), data, rows = fit._tested, fit._fitted.data, fit._fitted.rows
    cut = normal_quantile(level)
    if data.clustered:
        ratio, df = cluster_allowance(data, rows, np.append(1, mean_moderators(fit.studies)))
        cut = float((np.sqrt(np.maximum(ratio, 1)) * t_quantile(df, level))[0])
    exempt = np.zeros(fit.n, bool) if fit.studies.exempt is None else fit.studies.exempt
    return tipping_preference(side * y, se, data.moderator_block(rows, fit.n)[0], exempt, cut)


def _chance(fit: Fit, is_clear: bool, calibration: str, level: float) -> float:
    """A lower limit allows more, so only those on one side of the fit's own need be tried."""
    assumed = float(fit.region.min_probability)
    chances = CHANCES[assumed > CHANCES] if is_clear else CHANCES[assumed < CHANCES]
    if not len(chances):
        return 0.0 if is_clear else assumed
    fitted = refits(fit, [fit.region._replace(min_probability=chance) for chance in chances])
    found = np.flatnonzero(fitted.status == Status.OK)
    hypotheses = [Hypothesis(row, "theta", 0.0) for row in found.tolist()]
    clear = rejected(fitted, hypotheses, calibration, normal_quantile(level))
    if not clear.all():
        return float(chances[found[clear.argmin()]])
    if not is_clear:
        return assumed
    # Nothing can be said of the lowest limit if its fit failed.
    return 0.0 if fitted.status[-1] == Status.OK else math.nan


def tipping(fit: Fit, side: int, is_clear: bool, calibration: str | None, level: float) -> Tipping:
    """For an uncorrected effect on this `side` of 0, which the fit finds clear or not."""
    counted, chance = fit._fitted.data.bounds_total[fit._fitted.rows[0]], math.nan
    tests_it = not (fit.hold or counted or wrong_direction(fit))
    if calibration and "min_probability" in fit.model.region and tests_it:
        chance = _chance(fit, is_clear, calibration, level)
    return Tipping(_preference(fit, side, level), chance)
