"""The effect by each method, on one footing."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcopas.averaging.average import checked_average
from jaxcopas.averaging.priors import Priors, checked_priors
from jaxcopas.averaging.result import Average
from jaxcopas.averaging.table import EFFECT
from jaxcopas.classical.asymmetry import trim_and_fill
from jaxcopas.classical.exact import exact_random_effects, has_few_events
from jaxcopas.classical.pet_peese import pet_peese
from jaxcopas.classical.random_effects import Coefficient, RandomEffects
from jaxcopas.data.batch import Listed
from jaxcopas.data.errors import InputError
from jaxcopas.data.results import Effect
from jaxcopas.data.studies import Studies
from jaxcopas.fitting.options import Options

if TYPE_CHECKING:
    from jaxcopas.fitting.result import Fit

METHODS = {"full": "full likelihood", "conditional": "conditional likelihood", "em": "EM"}


class MethodEffect(NamedTuple):
    """One method's effect, at the average of any moderators. `phrase` names it in a sentence."""

    method: str
    phrase: str
    theta: float
    lower: float
    upper: float
    p_value: float = math.nan

    @property
    def numbers(self) -> tuple[float, float, float]:
        return self.theta, self.lower, self.upper

    @property
    def side(self) -> int | None:
        """Whether the interval lies below (−1), around (0) or above (1) no effect."""
        if math.isnan(self.lower) or math.isnan(self.upper):
            return None
        return int(self.lower > 0) - int(self.upper < 0)


def centre(studies: Studies) -> np.ndarray:
    """The average of each coded moderator."""
    return np.empty(0) if studies.moderators is None else studies.moderators.matrix.mean(axis=0)


def central_effect(plain: RandomEffects, studies: Studies) -> Coefficient:
    return plain._contrast(np.append(1, centre(studies)))


def uncorrected_estimate(
    plain: RandomEffects, studies: Studies, level: float, method: str = "Uncorrected"
) -> MethodEffect:
    effect = central_effect(plain, studies)
    return MethodEffect(
        method, "no correction", effect.estimate, *effect.confint(level), effect.p_value
    )


def average_priors(options: Options, rows: np.ndarray, draws: int) -> Priors:
    """Those of the average beside a fit, whose limits the Copas prior takes if the fit has them."""
    sampling = options.sampling
    if "max_rho" not in options.model.region:
        return checked_priors(1, sampling=sampling, draws=draws)
    least, _, most = (limit.item() for limit in map(np.asarray, options.region_of(rows)))
    return checked_priors(1, sampling=sampling, min_probability=least, max_rho=most, draws=draws)


def averaged(fit: "Fit", draws: int) -> Average:
    priors = average_priors(fit._fitted.options, fit._fitted.rows, draws)
    return checked_average(Average(Listed([fit.studies]), priors, fit.studies))


def fit_estimate(fit: "Fit", effect: Effect[float]) -> MethodEffect:
    names = f"{fit.model.title}, {METHODS[fit.method]}", f"the {fit.model.noun} model"
    return MethodEffect(*names, effect.theta, *effect.interval, effect.p_value)


def average_estimate(average: Average, level: float, intercept: bool = False) -> MethodEffect:
    names = "Average over mechanisms", "the average over mechanisms"
    if intercept:
        return MethodEffect(*names, average.theta, *average.confint("theta", level))
    return MethodEffect(*names, average.effect, *average._interval(EFFECT, level))


def is_plain(studies: Studies) -> bool:
    return studies.moderators is None and studies.cluster is None


def funnel_corrections(studies: Studies, level: float) -> list[MethodEffect]:
    """Trim and fill and PET-PEESE, where they are defined and can respect the design."""
    found = []
    if is_plain(studies):
        filled = trim_and_fill(studies)
        p_value = float(Coefficient(filled.theta, filled.se, np.inf).p_value)
        ends = filled.confint(level=level)
        found.append(MethodEffect("Trim and fill", "trim and fill", filled.theta, *ends, p_value))
    if studies.moderators is None:
        line = pet_peese(studies)
        ends = line.confint(level=level)
        found.append(MethodEffect("PET-PEESE", "PET-PEESE", line.theta, *ends, line.p_value))
    return [estimate for estimate in found if math.isfinite(estimate.theta)]


def exact_estimate(studies: Studies, level: float) -> MethodEffect | None:
    """The uncorrected effect by the exact likelihood, if events are few and it is finite."""
    if not has_few_events(studies):
        return None
    try:
        effect = exact_random_effects(studies).central_effect
    except InputError:
        return None
    names = "Uncorrected, exact", "no correction"
    return MethodEffect(*names, effect.estimate, *effect.confint(level), effect.p_value)
