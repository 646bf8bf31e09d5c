"""The outcome of a sensitivity analysis, with its tipping point."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxcopas.data.checks import each, require
from jaxcopas.data.records import as_json
from jaxcopas.data.studies import Studies
from jaxcopas.display.columns import column_rows
from jaxcopas.display.layout import Display, displayed
from jaxcopas.display.numbers import percent
from jaxcopas.display.scales import Scale
from jaxcopas.inference.engine import Fitted
from jaxcopas.results.fit import BatchFit

if TYPE_CHECKING:
    from pandas import DataFrame

_COLUMNS = ("probability", "slope", "theta", "lower", "upper", "N", "loglik", "converged")


@displayed
@dataclass(frozen=True, eq=False)
class Sensitivity:
    """One entry an assumption, from no selection to the strongest.

    Attributes
    ----------
    probability
        The chance of publication that is imposed, or the floor on it.
    least_likely
        Whose chance that is: for the Copas model, the least precise study's.
    slope
        γ2/median se, or NaN for a model without a curve.
    theta, lower, upper, N, loglik, converged
        The fit under each assumption, with θ's interval by this `calibration`.
    null
        The θ that means no effect.
    tipping_point
        The highest probability at which the conclusion is not that without selection, or None.
    sentence, scale
        The outcome in words, and how effects are shown.
    is_imposed
        Whether selection was imposed, and not estimated.

    Examples
    --------
    >>> jc.region_sensitivity(jc.load_example("egger2001"), probabilities=[0.5]).probability
    array([1. , 0.5])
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
    least_likely: str = "the least precise study"
    is_imposed: bool = False

    def to_json(self) -> str:
        """The analysis as a record.

        Returns
        -------
        str
            Strict JSON with a format version, and one list for each column.

        Examples
        --------
        >>> import json
        >>> result = jc.region_sensitivity(jc.load_example("egger2001"), probabilities=[0.5])
        >>> json.loads(result.to_json())["probability"]
        [1.0, 0.5]
        """
        fields = *_COLUMNS, "null", "tipping_point", "sentence", "calibration", "least_likely"
        return as_json({"method": "sensitivity"} | {name: getattr(self, name) for name in fields})

    def to_frame(self) -> "DataFrame":
        """The analysis as a table.

        Returns
        -------
        pandas.DataFrame
            One row an assumption.

        Examples
        --------
        >>> result = jc.region_sensitivity(jc.load_example("egger2001"), probabilities=[0.5])
        >>> result.to_frame()["theta"].round(2).tolist()
        [-0.75, -0.4]
        """
        import pandas as pd

        return pd.DataFrame({name: getattr(self, name) for name in _COLUMNS})

    def _display(self) -> Display:
        theta, lower, upper = map(self.scale.natural, (self.theta, self.lower, self.upper))
        columns = {"Chance": self.probability, "Slope": self.slope, self.scale.title: theta}
        columns |= {"Lower": lower, "Upper": upper, "N": self.N}
        if np.isnan(self.slope).all():
            del columns["Slope"]
        key = [f"Chance: of publication, for {self.least_likely}. to_frame() has every row."]
        return Display(self.sentence, column_rows(columns | {"Converged": self.converged}), key)


def _tipping(
    probability: np.ndarray, side: np.ndarray, value: str, condition: str, past: str, level: float
) -> tuple[float | None, str]:
    """The tipping point and its sentence. `side` is NaN for an interval that is not to be used."""
    if np.isnan(side[0]):
        return None, "The fit without selection gave no interval, so no tipping point can be found."
    verdicts = {0: f"includes {value}", 1: f"lies above {value}", -1: f"lies below {value}"}
    counted = ~np.isnan(side)
    changed = np.flatnonzero((side != side[0]) & counted)
    tipping = float(probability[changed[0]]) if len(changed) else None
    safe = probability[counted & (probability > (tipping or 0))].min(initial=1)
    sentence = (
        f"Without selection the {percent(level)} interval {verdicts[side[0]]}. That still holds "
        f"{condition} a chance of publication of at least {percent(safe)}"
    )
    if tipping is None:
        return None, sentence + (", the lowest tried." if safe == probability[-1] else ".")
    after = f"{past} {percent(tipping)}, the interval {verdicts[side[changed[0]]]}."
    return tipping, f"{sentence}. {after}"


def sensitivity_of(
    fitted: Fitted,
    probability: np.ndarray,
    studies: Studies,
    level: float,
    null: float,
    imposed: bool,
) -> Sensitivity:
    fits, whose = BatchFit(fitted), fitted.options.model.least_likely
    null = float(each(null, "null", 1)[0])
    require(np.isfinite(null), null, "null", "finite")
    lower, upper = fits.confint("theta", level)
    counted = fits.converged & ~np.isnan(lower) & ~np.isnan(upper)
    side = np.where(counted, (lower > null).astype(int) - (upper < null), np.nan)
    value = "the no-effect value" if null == 0 else f"{studies.back_transform(null):.4g}"
    if fits.fixed_curve:
        condition, past = f"at every curve tried that gives {whose}", "For some at"
    elif imposed:
        condition, past = f"when {whose} is given", "At"
    else:
        condition, past = f"if {whose} is assumed to have had", "If that may be as low as"
    tipping, sentence = _tipping(probability, side, value, condition, past, level)
    if fits.slopes:
        sentence += " The effect is that at the average of the moderators."
    if failed := (~counted).sum():
        sentence += f" {failed} of the {len(fits)} fits did not converge and are not counted."
    return Sensitivity(
        probability=probability,
        slope=fits.parameters.get("gamma2", np.nan * probability)
        / np.median(fitted.data.tested(0)[1]),
        theta=fits.theta,
        lower=lower,
        upper=upper,
        N=fits.N,
        loglik=fits.loglik,
        converged=fits.converged,
        null=null,
        tipping_point=tipping,
        sentence=sentence,
        calibration=fits.calibration,
        scale=Scale.of(studies),
        least_likely=whose,
        is_imposed=imposed,
    )
