"""`Average`: posterior means and intervals, weights, Bayes factors and derivatives.

For many data sets, every number is an array with one entry each. Its summary, JSON and data frame
are written in `report/`, which loads on first use.
"""

from dataclasses import replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Generic, NamedTuple, cast

import numpy as np
from scipy.special import logsumexp, ndtri, softmax

from jaxcopas import report
from jaxcopas.averaging.density import CAUCHY_SHARE
from jaxcopas.averaging.derivatives import DOUBTFUL, PosteriorDerivatives, differentiate
from jaxcopas.averaging.mixing import COEFFICIENTS, PROBABILITIES, SPREADS, Posterior, integrate
from jaxcopas.averaging.points import uniform_points
from jaxcopas.averaging.priors import SCALES, Mechanism, Priors
from jaxcopas.averaging.table import EFFECT, MISSING, PREDICTION, TAU
from jaxcopas.data.batch import Batch
from jaxcopas.data.checks import checked_level, one_of, require
from jaxcopas.data.errors import InputError, Status, warn
from jaxcopas.data.output import as_json
from jaxcopas.data.results import Influence, Interval
from jaxcopas.data.studies import Studies
from jaxcopas.data.types import Number, Record
from jaxcopas.display.layout import Display, displayed
from jaxcopas.inputs.sampled import with_likelihoods

if TYPE_CHECKING:
    from pandas import DataFrame

DOUBT = (
    "the integration is doubtful, so an interval's ends may be off; raise draws, or if tau dwarfs "
    "the standard errors, raise theta_scale and tau_scale"
)
_GRADIENT_DOUBT = (
    f"the integration leaves the derivatives an error of over {DOUBTFUL:.0%} of the largest; "
    "raise draws"
)
_NO_DERIVATIVE = (
    "there is no derivative in the standard errors: they are all equal, and the Copas prior "
    "changes abruptly once they differ"
)
# The intervals of these take many more draws, so they are integrated only when asked for.
SLOWER_COLUMNS = {"tau": TAU, "N": MISSING, "prediction": PREDICTION}


@displayed
class Gradient(NamedTuple, Generic[Number]):
    """The derivatives of a posterior mean of the average, each with all else held.

    Attributes
    ----------
    y, se
        In each study's effect, and in its standard error. For many data sets they have one row
        each, with NaN where there is no study. A default scale follows the standard errors, and
        `se` includes that.
    theta_scale, tau_scale, slope_scale
        In the scales of the priors. Without moderators, the last is 0.
    integration_error
        The largest standard error in `y`, as a share of its largest entry, or in `se` if that is
        more.

    Examples
    --------
    >>> gradient = jc.average(jc.load_example("egger2001"), models=["none"]).gradient()
    >>> gradient.y.shape, gradient.slope_scale
    ((16,), 0.0)
    """

    y: np.ndarray
    se: np.ndarray
    theta_scale: Number
    tau_scale: Number
    slope_scale: Number
    integration_error: Number

    def _doubts(self) -> dict[str, np.ndarray]:
        """Each warning, and whether it applies to each data set."""
        return {
            _GRADIENT_DOUBT: np.asarray(self.integration_error) > DOUBTFUL,
            _NO_DERIVATIVE: (np.isnan(self.se) & ~np.isnan(self.y)).any(axis=-1),
        }

    def _display(self) -> Display:
        return report.gradient_display(self)


@displayed
class Average(Generic[Number]):
    """Posterior means, intervals, the mechanisms' weights and Bayes factors.

    With moderators, `theta` is the intercept and `beta` holds the slopes. `effect` is the mean at
    the studies' average moderators, to which the prior, `null_weight` and predictions refer.

    Parameters
    ----------
    data, priors, studies
        What `average` supplies.

    Attributes
    ----------
    studies
        The data, or None for many data sets. Every number is then an array with one entry each.
    moderator_names
        The names of the slopes.

    Examples
    --------
    >>> result = jc.average(jc.load_example("egger2001"))
    >>> round(result.theta, 1), round(sum(result.weights.values()), 6)
    (-0.5, 1.0)
    """

    def __init__(self, data: Batch, priors: Priors, studies: Studies | None = None) -> None:
        self.studies, self.moderator_names = studies, data.moderator_names
        self._data, self._priors = with_likelihoods(data, priors.sampling), priors
        self._posterior = integrate(self._data, priors)
        slopes = {name: EFFECT + 2 + j for j, name in enumerate(data.moderator_names)}
        others = {"tau": TAU, "N": MISSING, "effect": EFFECT, "prediction": PREDICTION}
        # Each name's column in the posterior's arrays. A moderator's name overrides a parameter's.
        self._columns = {"theta": EFFECT + bool(slopes), **others, **slopes}

    def _out(self, values: np.ndarray) -> Number:
        return cast(Number, values.copy() if self.studies is None else values.item(0))

    def _flag(self, values: np.ndarray) -> bool | np.ndarray:
        return values.copy() if self.studies is None else values.item(0)

    def _column(self, name: str) -> int:
        one_of(name, "the parameter", tuple(self._columns))
        return self._columns[name]

    def _mean(self, column: int) -> Number:
        mean = self._posterior.mean[:, column]
        return self._out(mean + self._data.sizes if column == MISSING else mean)

    @cached_property
    def _slower_posterior(self) -> Posterior:
        found = integrate(self._data, self._priors, SPREADS)
        for name, column in SLOWER_COLUMNS.items():
            if count := found.doubtful[:, column].sum():
                where = f" in {count:,} of {len(self._data):,} data sets"
                warn(f"for {name}{where if self.studies is None else ''}, {DOUBT}")
        return found

    def _posterior_of(self, column: int) -> Posterior:
        return self._slower_posterior if column < EFFECT else self._posterior

    def _interval(self, column: int, level: float) -> Interval[Number]:
        tail = (1 - checked_level(level)) / 2
        require(tail >= PROBABILITIES[0] * (1 - 1e-9), level, "level", "at most 0.999")
        at = np.interp(ndtri([tail, 1 - tail]), ndtri(PROBABILITIES), range(len(PROBABILITIES)))
        table = self._posterior_of(column).quantiles[:, column]
        if column == MISSING:
            table = table + self._data.sizes[:, None]
        lower, upper = (
            table[:, int(x)] + x % 1 * (table[:, int(np.ceil(x))] - table[:, int(x)])
            for x in at.round(9)
        )
        return Interval(self._out(lower), self._out(upper), level, method="posterior")

    @property
    def n(self) -> int | np.ndarray:
        """The number of published studies."""
        return self._data.sizes.copy() if self.studies is None else len(self.studies)

    @property
    def sampling(self) -> str | np.ndarray:
        """The likelihood that each study was given: "normal", or that of "counts" or "means"."""
        nouns = self._data.nouns(np.arange(len(self._data)))
        return nouns if self.studies is None else str(nouns[0])

    @property
    def theta(self) -> Number:
        """The posterior mean of θ, which with moderators is the intercept."""
        return self._mean(self._columns["theta"])

    @property
    def effect(self) -> Number:
        """The posterior mean of the effect at the average of any moderators."""
        return self._mean(EFFECT)

    @property
    def beta(self) -> np.ndarray:
        """The slopes, in the order of `moderator_names`."""
        slopes = self._posterior.mean[:, EFFECT + 2 :].copy()
        return slopes if self.studies is None else slopes[0]

    @property
    def tau(self) -> Number:
        """The posterior mean of τ, the standard deviation of the true effects."""
        return self._mean(TAU)

    @property
    def N(self) -> Number:
        """The number of studies, published or not."""
        return self._mean(MISSING)

    def sd(self, name: str = "theta") -> Number:
        """The posterior standard deviation.

        Parameters
        ----------
        name
            As for `confint`.

        Returns
        -------
        float or array
            One for each data set.

        Examples
        --------
        >>> result = jc.average(jc.load_example("egger2001"))
        >>> round(result.sd(), 1)
        0.3
        """
        return self._out(self._posterior.sd[:, self._column(name)])

    def confint(self, name: str = "theta", level: float = 0.95) -> Interval[Number]:
        """The equal-tailed posterior interval of one parameter.

        Parameters
        ----------
        name
            "theta", "tau", "N", "effect" or a slope. If a moderator has one of those names, the
            interval is its slope's; `to_frame` has both.
        level
            The posterior probability of an interval, at most 0.999.

        Returns
        -------
        Interval
            Its ends are arrays for many data sets.

        Examples
        --------
        >>> result = jc.average(jc.load_example("egger2001"))
        >>> np.round(result.confint(), 1)
        array([-1.1,  0.1])
        """
        return self._interval(self._column(name), level)

    def prediction_interval(self, level: float = 0.95) -> Interval[Number]:
        """For the true effect in a new study, whether or not that is published.

        Parameters
        ----------
        level
            The posterior probability of an interval, at most 0.999.

        Returns
        -------
        Interval
            At the average of any moderators.

        Examples
        --------
        >>> result = jc.average(jc.load_example("egger2001"))
        >>> result.prediction_interval().lower < result.confint().lower
        True
        """
        return self._interval(PREDICTION, level)

    @property
    def design_effect(self) -> Number:
        """How many times less the studies tell than if they were independent."""
        return self._out(self._posterior.design_effect)

    @property
    def integration_error(self) -> Number:
        """The largest standard error of an end of θ's or a slope's interval, in posterior SDs."""
        return self._out(self._posterior.error[:, COEFFICIENTS].max(axis=1))

    @property
    def doubtful(self) -> bool | np.ndarray:
        """Whether the integration fell short of its accuracy for θ or a slope."""
        return self._flag(self._posterior.doubtful.max(axis=1))

    def interval_is_doubtful(self, name: str) -> bool | np.ndarray:
        """Whether the integration fell short of its accuracy for one interval.

        Parameters
        ----------
        name
            As for `confint`, or "prediction".

        Returns
        -------
        bool or array
            One for each data set.

        Examples
        --------
        >>> result = jc.average(jc.load_example("egger2001"))
        >>> result.interval_is_doubtful("tau")
        False
        """
        return self._is_doubtful(self._column(name))

    def _is_doubtful(self, column: int) -> bool | np.ndarray:
        return self._flag(self._posterior_of(column).doubtful[:, column])

    @property
    def status(self) -> Status | np.ndarray:
        """As for `fit_batch`; NOT_CONVERGED where the integration is doubtful."""
        codes = np.where(self.doubtful, Status.NOT_CONVERGED, self._data.status)
        return codes if self.studies is None else Status(codes[0])

    # The mechanisms' weights, the Bayes factors and the priors.

    @property
    def _given_weights(self) -> np.ndarray:
        return np.array([part.weight for part in self._priors.components])

    @cached_property
    def _log_evidence(self) -> np.ndarray:
        """Of each component, over both hypotheses about the effect."""
        if not self._priors.null_weight:
            return self._posterior.log_evidence[..., 0]
        return logsumexp(self._posterior.log_evidence + np.log(self._hypothesis_weights), axis=2)

    @cached_property
    def _prior_mass(self) -> np.ndarray:
        """What truncation leaves of the prior, for each entry of the evidence."""
        return _prior_masses(self._priors, self._posterior.unit)

    @property
    def _hypothesis_weights(self) -> np.ndarray:
        """The given weights of an effect and of none."""
        return np.array([1 - self._priors.null_weight, self._priors.null_weight])

    @property
    def _prior_probabilities(self) -> np.ndarray:
        """The prior probability of each component, without and with θ = 0."""
        mass = self._prior_mass * np.outer(self._given_weights, self._hypothesis_weights)
        return mass / mass.sum(axis=(1, 2), keepdims=True)

    @property
    def weights(self) -> dict[str, Number]:
        """Each mechanism's posterior probability."""
        used = self._given_weights > 0
        joint = self._log_evidence[:, used] + np.log(self._given_weights[used])
        names = (part.name for part in self._priors.components if part.weight)
        return dict(zip(names, map(self._out, softmax(joint, axis=1).T), strict=True))

    @property
    def prior_weights(self) -> dict[str, float | np.ndarray]:
        """Each mechanism's prior probability, once the probit's implausible values are cut out.

        It differs between data sets only if `theta_scale` or `tau_scale` is given.
        """
        parts = zip(self._priors.components, self._prior_probabilities.sum(axis=2).T, strict=True)
        return {part.name: x.item() if len(x) == 1 else x for part, x in parts if part.weight}

    def _bayes_factor(self, log_for: np.ndarray, log_against: np.ndarray) -> Number:
        with np.errstate(over="ignore"):
            return self._out(np.exp(log_for - log_against))

    @property
    def bf_selection(self) -> Number:
        """The Bayes factor for the mechanisms of selection together, against those without."""
        selects = np.array([part.mechanism.model.selects for part in self._priors.components])
        weights, evidence = self._given_weights.copy(), self._log_evidence
        if not selects.any():
            return self._out(np.full(len(evidence), np.nan))
        if not weights[~selects].any():
            # The first component is no selection, which is there to compare with.
            weights[0] = 1
        mass = self._prior_mass @ self._hypothesis_weights
        return self._bayes_factor(
            _log_marginal(evidence, mass, weights * selects),
            _log_marginal(evidence, mass, weights * ~selects),
        )

    @cached_property
    def bf_effect(self) -> Number:
        """The Bayes factor for an effect against none.

        With a `null_weight` of 0, the models without an effect are integrated on first use.
        """
        free = null = self._posterior.log_evidence
        if not self._priors.null_weight:
            null = integrate(self._data, replace(self._priors, null_weight=1.0)).log_evidence
        return self._bayes_factor(
            _log_marginal(free[..., 0], self._prior_mass[..., 0], self._given_weights),
            _log_marginal(null[..., 1], self._prior_mass[..., 1], self._given_weights),
        )

    @property
    def _scales(self) -> dict[str, Number]:
        """The scales of the priors, in the unit of y."""
        unit = self._posterior.unit
        scales = dict(zip(SCALES, self._priors.scales(unit), strict=True))
        if not self.moderator_names:
            del scales["slope_scale"]
        return {name: self._out(unit * scale) for name, scale in scales.items()}

    @property
    def priors(self) -> Record:
        """The priors' settings: scales in the unit of y, and weights before the probit's cut."""
        priors = self._priors
        return {
            "favours": priors.favours,
            "null_weight": priors.null_weight,
            **self._scales,
            "mechanisms": {
                part.name: {
                    "weight": part.weight,
                    "prior": part.mechanism.prior.words,
                    "values": part.mechanism.prior.record(),
                }
                for part in priors.components
                if part.weight
            },
        }

    # Derivatives of the means.

    def _differentiate(self, group: slice) -> PosteriorDerivatives:
        if self._data.is_informed.any():
            raise InputError(
                "the average has no derivatives once N, unpublished_se or exempt is given; "
                "use a fit's influence()"
            )
        has_means = ~np.isnan(self._posterior.mean[:, EFFECT])
        return differentiate(self._data, self._priors, has_means, group)

    @cached_property
    def _derivatives(self) -> PosteriorDerivatives:
        """They take more draws than the means, and more programs, so they wait until asked."""
        return self._differentiate(COEFFICIENTS)

    @cached_property
    def _slower_derivatives(self) -> PosteriorDerivatives:
        """Those of τ and N often take more draws still."""
        return self._differentiate(SPREADS)

    def _gradient(self, column: int) -> Gradient[Number]:
        found = self._slower_derivatives if column in (TAU, MISSING) else self._derivatives
        y, se, scales, error = (values[:, column] for values in found)
        if self.studies is not None:
            y, se = y[0], se[0]
        return Gradient(y.copy(), se.copy(), *map(self._out, (*scales.T, error)))

    def gradient(self, name: str = "theta") -> Gradient[Number]:
        """The derivatives of a posterior mean in the data and in the scales of the priors.

        Each is the posterior covariance of the parameter with the derivative of the log density, so
        it includes the change in the mechanisms' weights. Under a step or p-hacking, the mean jumps
        as a study's y/se crosses a cut. The derivative is that between jumps, and does not show
        them.

        Parameters
        ----------
        name
            As for `confint`, or "prediction".

        Returns
        -------
        Gradient
            With fields `y`, `se`, `theta_scale`, `tau_scale` and `slope_scale`.

        Examples
        --------
        Without selection, θ follows a shift of every effect, but for the pull of its prior.

        >>> result = jc.average(jc.load_example("egger2001"), models=["none"])
        >>> print(result.gradient("theta").y.sum().round(1))
        1.0
        """
        found = self._gradient(self._column(name))
        for message, applies in found._doubts().items():
            if count := np.count_nonzero(applies):
                where = f"in {count:,} of {len(self._data):,} data sets, "
                warn(message if self.studies is not None else where + message)
        return found

    def influence(self, name: str = "theta") -> Influence:
        """The part of `gradient` that is in the studies, as a fit gives it.

        Parameters
        ----------
        name
            As for `gradient`.

        Returns
        -------
        Influence
            The derivatives in each study's effect and standard error.

        Examples
        --------
        >>> result = jc.average(jc.load_example("egger2001"), models=["none"])
        >>> result.influence().y.shape
        (16,)
        """
        found = self.gradient(name)
        return Influence(found.y, found.se)

    # Tables and records.

    def _estimates(self, level: float) -> dict[str, tuple[Number, ...]]:
        """The mean and interval of θ, each slope, τ, N and a new study's effect."""
        # A moderator may share its name with a parameter.
        slopes = {f"slope:{name}": self._columns[name] for name in self.moderator_names}
        columns = {"theta": self._columns["theta"], **slopes, "tau": TAU, "N": MISSING}
        if slopes:
            columns["effect"] = EFFECT
        columns["prediction"] = PREDICTION
        return {name: (self._mean(at), *self._interval(at, level)) for name, at in columns.items()}

    def to_json(self, level: float = 0.95) -> str:
        """What ``jaxcopas average --json`` prints.

        Parameters
        ----------
        level
            The posterior probability of an interval, at most 0.999.

        Returns
        -------
        str
            Strict JSON with a format version.

        Examples
        --------
        >>> import json
        >>> result = jc.average(jc.load_example("egger2001"))
        >>> list(json.loads(result.to_json())["intervals"])
        ['theta', 'tau', 'N', 'prediction']
        """
        return as_json(report.average_record(self, level))

    def to_frame(self, level: float = 0.95) -> "DataFrame":
        """The means and intervals as a table.

        Parameters
        ----------
        level
            The posterior probability of an interval, at most 0.999.

        Returns
        -------
        pandas.DataFrame
            One row a parameter for one data set, and one row a data set for many.

        Examples
        --------
        >>> result = jc.average(jc.load_example("egger2001"))
        >>> list(result.to_frame().index)
        ['theta', 'tau', 'N', 'prediction']
        """
        return report.average_frame(self, level)

    def summary(self, level: float = 0.95) -> "report.AverageSummary":
        """What the result prints, at another level.

        Parameters
        ----------
        level
            The posterior probability of an interval, at most 0.999.

        Returns
        -------
        AverageSummary
            It prints as a table.

        Examples
        --------
        >>> result = jc.average(jc.load_example("egger2001"))
        >>> str(result.summary(0.9)).splitlines()[0]
        'Average over mechanisms of selection: 16 published studies'
        """
        return report.AverageSummary(self, checked_level(level))

    def _display(self) -> Display:
        return self.summary()._display()


# A prior may be truncated: the probit's leaves out implausible values. The posterior needs no
# correction for that, but prior probabilities, and so Bayes factors, are scaled by the mass left.
_POINTS = 4096


@lru_cache(maxsize=64)
def _prior_draws(size: int) -> tuple[np.ndarray, ...]:
    """A standard normal, Cauchy and half-Cauchy, and a mechanism's uniform variables."""
    points = uniform_points(2 + size, _POINTS)
    cauchy, half_cauchy = np.tan(np.pi * (points[0] - 0.5)), np.tan(np.pi / 2 * points[1])
    return ndtri(points[0]), cauchy, half_cauchy, points[2:]


def _mass_left(mechanism: Mechanism, theta_scale: float, tau_scale: float) -> tuple[float, float]:
    """The mass left in one mechanism's prior, with an effect and with none."""
    normal, cauchy, half_cauchy, uniform = _prior_draws(mechanism.prior.size)
    tau2 = (tau_scale * half_cauchy) ** 2
    usual, wide, null = (
        mechanism.prior.kept(uniform, theta_scale * x, tau2) for x in (normal, cauchy, 0)
    )
    return usual + CAUCHY_SHARE * (wide - usual), null


def _prior_masses(priors: Priors, unit: np.ndarray) -> np.ndarray:
    """`_mass_left` by data set and component. Default scales need only one row."""
    theta_scale, tau_scale, _ = priors.scales(unit)
    pairs = np.broadcast(theta_scale, tau_scale)
    return np.array(
        [[_mass_left(part.mechanism, *pair) for part in priors.components] for pair in pairs]
    )


def _log_marginal(log_evidence: np.ndarray, mass: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The log marginal likelihood of the weighted components, whose priors have this `mass`."""
    used = weights > 0
    return logsumexp(log_evidence[:, used] + np.log(weights[used]), axis=1) - np.log(mass @ weights)
