"""Selection that is imposed, whether or not the data favour it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxcopas.analysis.fitting import inherited_options
from jaxcopas.analysis.sensitivity.refits import INSTEAD, checked_grid, copies, fit_copies
from jaxcopas.analysis.sensitivity.result import Sensitivity, sensitivity_of
from jaxcopas.data.batch import Listed
from jaxcopas.data.checks import normal_quantile, require
from jaxcopas.data.inputs import numbers
from jaxcopas.effects.base import Effects
from jaxcopas.inference.calibration import Rule
from jaxcopas.inference.options import ALMOST_ONE, Options
from jaxcopas.inference.profiles import held_maxima
from jaxcopas.inference.sampled import Sampled
from jaxcopas.methods.arguments import OneDataSet, as_studies, refuse_tracers
from jaxcopas.models.base import Model
from jaxcopas.results.fit import Fit
from jaxcopas.search.problem import Peaks
from jaxcopas.solve.step import CONVERGED

_SLOPES = (0, 0.1, 0.25, 0.5, 1, 2, 4, 10)


def _room_for(options: Options, chances: np.ndarray) -> Options:
    """Lower `min_probability` until it keeps none of these chances from being imposed."""
    least = np.minimum(options.region.min_probability, chances.min() / 2)
    return replace(options, region=options.region._replace(min_probability=least))


class ImposedEffects(NamedTuple):
    """θ under imposed selection, one row a `probability`, and the tipping point.

    `clear` says whether no effect is rejected without selection.
    """

    probability: np.ndarray
    theta: np.ndarray
    clear: bool
    tipping_point: float | None
    failed: int


def imposed_selection(fit: Fit, probabilities: ArrayLike, level: float) -> ImposedEffects:
    """The estimates and tipping point of `curve_sensitivity`, without its intervals.

    A test of no effect stands in for each interval, and the search that estimates selection is
    told to hold it, so that no second program is compiled.
    """
    studies, chances = fit.studies, checked_grid(probabilities, np.ones(1))
    own = inherited_options(fit, studies)
    # No finite curve makes publication certain.
    attainable = np.minimum(chances, ALMOST_ONE) if own.model.curve else chances
    hold = own.model.imposed(attainable, np.array(_SLOPES), fit._tested[1])
    free = fit_copies(studies, _room_for(copies(own.without(hold), 1), chances))
    count = len(next(iter(hold.values())))
    names, repeated = free.options.names, free.subset(np.zeros(count, int))

    def maxima(**more: float) -> Peaks:
        values = [np.broadcast_to((hold | more).get(name, np.nan), count) for name in names]
        return held_maxima(repeated, np.column_stack(values))

    best, null = maxima(), maxima(theta=0)
    converged = (best.error <= CONVERGED) & (null.error <= CONVERGED)
    drop = 2 * np.maximum(best.loglik - np.where(converged, null.loglik, 0), 0)[None]
    imposed = {name: values[:, None] for name, values in hold.items()}
    rule = Rule(free, ["theta"], "chi2" if own.model.curve else own.calibration, imposed=imposed)
    statistic = rule.statistic(free, drop, np.nan * drop)[0]
    theta = np.where(converged, best.parameters[:, names.index("theta")], np.nan)
    side = np.sign(theta) * (statistic > normal_quantile(level) ** 2)
    # A fit that failed has no conclusion to compare the others with.
    first = side[converged.argmax()]
    changed = np.flatnonzero((side != first) & converged)
    return ImposedEffects(
        probability=chances,
        theta=theta.reshape(len(chances), -1),
        clear=bool(abs(first) == 1),
        tipping_point=float(chances[changed[0] * len(chances) // count]) if len(changed) else None,
        failed=int((~converged).sum()),
    )


def curve_sensitivity(
    y: OneDataSet,
    se: ArrayLike | None = None,
    *,
    model: Model | None = None,
    effects: Effects | None = None,
    sampling: str | None = None,
    probabilities: ArrayLike | None = None,
    slopes: ArrayLike = _SLOPES,
    level: float = 0.95,
    null: float = 0.0,
    max_rho: float | None = None,
) -> Sensitivity:
    """θ and its interval under selection that is imposed, whether or not the data favour it.

    The Copas model's curve is held, and so are a step model's weights. Any other model is told the
    number of studies in all.

    Parameters
    ----------
    y, se
        One data set, as for `fit`. A fit lends its model, likelihood, penalty, solver, `max_rho`
        and any held values that this analysis does not vary.
    model, effects, sampling, max_rho
        As for `fit`.
    probabilities
        The chances of publication to impose on the least precise study, on a step model's results
        beyond its first cut, or else on the average study. By default 1 to 0.1 in steps of 0.05.
    slopes
        The values of γ2/median se to pair with each, for the Copas model.
    level, null
        The level of the intervals, and the θ that means no effect.

    Returns
    -------
    Sensitivity
        The fit under each assumption, and where the conclusion changes.

    Examples
    --------
    >>> studies = jc.load_example("egger2001")
    >>> jc.curve_sensitivity(studies, probabilities=[0.5], slopes=[0]).N.round()
    array([16., 31.])
    """
    instead = INSTEAD.format("selection= or hold=")
    refuse_tracers("curve_sensitivity", instead, y, se, probabilities, slopes, max_rho)
    studies, slopes = as_studies(y, se), np.unique(numbers(slopes, "slopes"))
    require(np.isfinite(slopes) & (slopes >= 0), slopes, "slopes", "finite and at least 0")
    require(len(slopes) > 0, 0, "the number of slopes", "at least 1")
    chances = checked_grid(probabilities, np.arange(2, 20) / 20)
    own = inherited_options(y, studies, model, effects, sampling=sampling, max_rho=max_rho)
    hold = own.model.imposed(chances, slopes, Sampled(Listed([studies]), own.sampling).tested(0)[1])
    count = len(next(iter(hold.values())))
    options = _room_for(copies(own, count), chances)
    fitted = fit_copies(studies, replace(options, hold={**options.hold, **hold}))
    return sensitivity_of(
        fitted, chances.repeat(count // len(chances)), studies, level, null, imposed=True
    )
