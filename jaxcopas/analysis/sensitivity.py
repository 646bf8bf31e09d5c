"""How θ and its interval move with what is assumed about selection."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxcopas.analysis.fitting import inherited_options
from jaxcopas.data.batch import Listed
from jaxcopas.data.checks import each, normal_quantile, require
from jaxcopas.data.errors import LEAST_PROBABILITY, InputError
from jaxcopas.data.studies import Studies, numbers
from jaxcopas.display.columns import column_rows
from jaxcopas.display.layout import Display, displayed
from jaxcopas.display.scales import Scale
from jaxcopas.inference.batching import fit_all
from jaxcopas.inference.calibration import Rule
from jaxcopas.inference.moderated import measured_from
from jaxcopas.inference.options import Options, checked_options
from jaxcopas.inference.profiles import held_maxima
from jaxcopas.likelihood.parameters import CERTAIN
from jaxcopas.methods.arguments import as_studies
from jaxcopas.results.fit import BatchFit
from jaxcopas.results.leeway import ALMOST_ONE
from jaxcopas.search.problem import Region
from jaxcopas.solve.step import CONVERGED

_SLOPES = (0, 0.1, 0.25, 0.5, 1, 2, 4, 10)
_COLUMNS = ("probability", "slope", "theta", "lower", "upper", "N", "loglik", "converged")


@displayed
@dataclass(frozen=True, eq=False)
class Sensitivity:
    """One entry an assumption, from no selection to the strongest.

    `probability` is the least precise study's chance of publication, or the floor on it, and
    `slope` is γ2/median se. `tipping_point` is the highest probability at which the conclusion
    differs from that without selection, or None.
    """

    probability: np.ndarray
    slope: np.ndarray
    theta: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    N: np.ndarray
    loglik: np.ndarray
    converged: np.ndarray
    null: float
    tipping_point: float | None
    sentence: str
    calibration: str
    scale: Scale = Scale()

    def to_frame(self) -> Any:
        import pandas as pd

        return pd.DataFrame({name: getattr(self, name) for name in _COLUMNS})

    def _display(self) -> Display:
        theta, lower, upper = map(self.scale.natural, (self.theta, self.lower, self.upper))
        columns = {"Chance": self.probability, "Slope": self.slope, self.scale.title: theta}
        columns |= {"Lower": lower, "Upper": upper, "N": self.N}
        key = ["Chance: of publication, for the least precise study. to_frame() has every row."]
        return Display(self.sentence, column_rows(columns | {"Converged": self.converged}), key)


def _grid(probabilities: Any, default: np.ndarray) -> np.ndarray:
    values = numbers(default if probabilities is None else probabilities, "probabilities").ravel()
    valid = (values >= LEAST_PROBABILITY) & (values <= 1)
    require(valid, values, "probabilities", f"from {LEAST_PROBABILITY:g} to 1")
    return np.unique(np.append(values, 1))[::-1]


def _fits(studies: Studies, count: int, selection: Any, region: Region, own: Options) -> BatchFit:
    # EM has no profile intervals, so the full likelihood stands in for it.
    method = "full" if own.method == "em" else own.method
    if own.general_model:
        raise InputError("this analysis varies the Copas model's curve; give it the fit's .studies")
    data = Listed([studies] * count)
    slopes = data.moderator_names
    options = checked_options(
        count, method, selection, region, calibration=own.calibration, slopes=slopes
    )
    options = replace(options, solver=own.solver, penalty=own.penalty)
    fitted = fit_all(data, options)
    if studies.moderators is not None:
        fitted = measured_from(fitted, studies.moderators.matrix.mean(axis=0))
    return BatchFit(fitted)


def _result(
    fits: BatchFit, probability: np.ndarray, studies: Studies, level: float, null: Any
) -> Sensitivity:
    null = float(each(null, "null", 1)[0])
    require(np.isfinite(null), null, "null", "finite")
    lower, upper = fits.confint("theta", level)
    side = (lower > null).astype(int) - (upper < null)
    changed = np.flatnonzero((side != side[0]) & fits.converged)
    value = "the no-effect value" if null == 0 else f"{studies.back_transform(null):.4g}"
    verdicts = {0: f"includes {value}", 1: f"lies above {value}", -1: f"lies below {value}"}
    tipping = float(probability[changed[0]]) if len(changed) else None
    safe = probability[probability > (tipping or 0)].min()
    if fits.fixed_curve:
        condition, past = "at every curve tried that gives the least precise study", "For some at"
    else:
        condition = "if the least precise study is assumed to have had"
        past = "If that may be as low as"
    sentence = (
        f"Without selection the {100 * level:g}% interval {verdicts[side[0]]}. That still holds "
        f"{condition} a chance of publication of at least {100 * safe:.4g}%"
    )
    if tipping is None:
        sentence += ", the lowest tried."
    else:
        sentence += f". {past} {100 * tipping:.4g}%, the interval {verdicts[side[changed[0]]]}."
    if fits.slopes:
        sentence += " The effect is that at the average of the moderators."
    if failed := (~fits.converged).sum():
        sentence += f" {failed} of the {len(fits)} fits did not converge and are not counted."
    slope = fits.gamma2 / np.median(studies.se)
    columns = probability, slope, fits.theta, lower, upper, fits.N, fits.loglik, fits.converged
    return Sensitivity(*columns, null, tipping, sentence, fits.calibration, Scale.of(studies))


def _curves(studies: Studies, probabilities: np.ndarray, slopes: Any) -> tuple[np.ndarray, ...]:
    """The least precise study's chance, γ1 and γ2 of each pairing."""
    grid = np.meshgrid(probabilities, slopes, indexing="ij")
    probability, gamma2 = grid[0].ravel(), grid[1].ravel() * np.median(studies.se)
    return probability, np.minimum(ndtri(probability), CERTAIN) - gamma2 / studies.se.max(), gamma2


class Imposed(NamedTuple):
    """θ at held curves, one row a `probability`, and the tipping point as in `Sensitivity`.

    `clear` says whether no effect is rejected without selection.
    """

    probability: np.ndarray
    theta: np.ndarray
    clear: bool
    tipping_point: float | None
    failed: int


def imposed_selection(fit: Any, probabilities: Any, level: float) -> Imposed:
    """The estimates and tipping point of `curve_sensitivity`, without its intervals.

    A test of no effect stands in for each interval, and the search that estimates the curve is
    told to hold it, so that no second program is compiled.
    """
    studies, chances = fit.studies, _grid(probabilities, np.ones(1))
    probability, *curve = _curves(studies, np.minimum(chances, ALMOST_ONE), _SLOPES)
    region = Region(chances.min() / 2, 2 * max(_SLOPES), fit.region.max_rho)
    free = _fits(studies, 1, None, region, inherited_options(fit))._fitted
    names, repeated = free.engine.options.names, free.subset(np.zeros(len(probability), int))
    held = np.full((len(probability), len(names)), np.nan)
    held[:, [names.index("gamma1"), names.index("gamma2")]] = np.transpose(curve)
    best = held_maxima(repeated, held)
    held[:, names.index("theta")] = 0
    null = held_maxima(repeated, held)
    drop = 2 * np.maximum(best.loglik - null.loglik, 0)[None]
    statistic = Rule(free, ["theta"], "chi2").statistic(free, drop, np.nan * drop)[0]
    converged = (best.error <= CONVERGED) & (null.error <= CONVERGED)
    theta = np.where(converged, best.parameters[:, names.index("theta")], np.nan)
    side = np.sign(theta) * (statistic > normal_quantile(level) ** 2)
    changed = np.flatnonzero((side != side[0]) & converged)
    tipping = float(probability[changed[0]]) if len(changed) else None
    failed = int((~converged).sum())
    return Imposed(chances, theta.reshape(len(chances), -1), bool(side[0]), tipping, failed)


def curve_sensitivity(
    y: Any,
    se: Any = None,
    *,
    probabilities: Any = None,
    slopes: Any = _SLOPES,
    level: float = 0.95,
    null: float = 0.0,
    max_rho: float | None = None,
) -> Sensitivity:
    """θ and its interval at each of a grid of fixed curves, as one batch.

    A curve is set by the least precise study's chance of publication (by default 1 down to 0.1
    in steps of 0.05) and its slope γ2/median se. `null` is the θ that means no effect. Given a
    fit, it keeps that fit's likelihood, penalty, solver and `max_rho`.
    """
    studies, slopes = as_studies(y, se), np.unique(numbers(slopes, "slopes"))
    require(np.isfinite(slopes) & (slopes >= 0), slopes, "slopes", "finite and at least 0")
    require(len(slopes) > 0, 0, "the number of slopes", "at least 1")
    chances = _grid(probabilities, np.arange(2, 20) / 20)
    probability, gamma1, gamma2 = _curves(studies, chances, slopes)
    own = inherited_options(y, max_rho=max_rho, calibration="chi2")
    fits = _fits(studies, len(gamma1), (gamma1, gamma2), Region(max_rho=own.region.max_rho[0]), own)
    return _result(fits, probability, studies, level, null)


def region_sensitivity(
    y: Any,
    se: Any = None,
    *,
    probabilities: Any = None,
    level: float = 0.95,
    null: float = 0.0,
    max_slope: float | None = None,
    max_rho: float | None = None,
    calibration: str | None = None,
) -> Sensitivity:
    """θ and its interval with the curve estimated, at each `min_probability`, as one batch.

    By default that runs from 1 down to 0.01 in steps of 0.01. Given a fit, it keeps that fit's
    likelihood, penalty and solver, and its other options unless they are given here.
    """
    studies, probability = as_studies(y, se), _grid(probabilities, np.arange(1, 100) / 100)
    own = inherited_options(y, max_slope=max_slope, max_rho=max_rho, calibration=calibration)
    region = Region(np.minimum(probability, ALMOST_ONE), *(bound[0] for bound in own.region[1:]))
    fits = _fits(studies, len(probability), None, region, own)
    return _result(fits, probability, studies, level, null)
