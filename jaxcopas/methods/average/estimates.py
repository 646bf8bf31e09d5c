"""An average's means and intervals, and how far they can be trusted."""

from functools import cached_property
from typing import Generic, cast

import numpy as np
from scipy.special import ndtri

from jaxcopas.data.batch import DataSets
from jaxcopas.data.checks import checked_level, one_of, require
from jaxcopas.data.errors import Status, warn
from jaxcopas.data.studies import Studies
from jaxcopas.data.types import Number
from jaxcopas.inference.answers import Interval
from jaxcopas.inference.sampled import Sampled
from jaxcopas.methods.average import text
from jaxcopas.methods.average.density.table import EFFECT, MISSING, PREDICTION, TAU
from jaxcopas.methods.average.integration.mixing import COEFFICIENTS, SPREADS, Posterior, integrate
from jaxcopas.methods.average.integration.quantiles import PROBABILITIES
from jaxcopas.methods.average.priors import Priors


class Estimates(Generic[Number]):
    """The part of `Average` that the others build on."""

    def __init__(self, data: DataSets, priors: Priors, studies: Studies | None = None) -> None:
        self.studies, self.moderator_names = studies, data.moderator_names
        self._data, self._priors = Sampled(data, priors.sampling), priors
        self._found = integrate(self._data, priors)
        slopes = {name: EFFECT + 2 + j for j, name in enumerate(data.moderator_names)}
        spreads = {"tau": TAU, "N": MISSING, "effect": EFFECT, "prediction": PREDICTION}
        # A moderator keeps its name even if a parameter has it too.
        self._places = {"theta": EFFECT + bool(slopes), **spreads, **slopes}

    def _out(self, values: np.ndarray) -> Number:
        return cast(Number, values.copy() if self.studies is None else values.item(0))

    def _flag(self, values: np.ndarray) -> bool | np.ndarray:
        return values.copy() if self.studies is None else values.item(0)

    def _place(self, name: str) -> int:
        one_of(name, "the parameter", tuple(self._places))
        return self._places[name]

    def _mean(self, place: int) -> Number:
        mean = self._found.mean[:, place]
        return self._out(mean + self._data.sizes if place == MISSING else mean)

    @cached_property
    def _spreads(self) -> Posterior:
        """The intervals of τ, N and a new study take many more draws, so they wait until asked."""
        found = integrate(self._data, self._priors, SPREADS)
        for name, place in text.SPREAD_PLACES.items():
            if count := found.doubtful[:, place].sum():
                where = f" in {count:,} of {len(self._data):,} data sets"
                warn(f"for {name}{where if self.studies is None else ''}, {text.DOUBT}")
        return found

    def _posterior(self, place: int) -> Posterior:
        return self._spreads if place < EFFECT else self._found

    def _interval(self, place: int, level: float) -> Interval[Number]:
        tail = (1 - checked_level(level)) / 2
        require(tail >= PROBABILITIES[0] * (1 - 1e-9), level, "level", "at most 0.999")
        at = np.interp(ndtri([tail, 1 - tail]), ndtri(PROBABILITIES), range(len(PROBABILITIES)))
        table = self._posterior(place).quantiles[:, place]
        if place == MISSING:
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
        return self._mean(self._places["theta"])

    @property
    def effect(self) -> Number:
        """The posterior mean of the effect at the average of any moderators."""
        return self._mean(EFFECT)

    @property
    def beta(self) -> np.ndarray:
        """The slopes, in the order of `moderator_names`."""
        slopes = self._found.mean[:, EFFECT + 2 :].copy()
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
        return self._out(self._found.sd[:, self._place(name)])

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
        return self._interval(self._place(name), level)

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
        return self._out(self._found.design_effect)

    @property
    def integration_error(self) -> Number:
        """The largest standard error of an end of θ's or a slope's interval, in posterior SDs."""
        return self._out(self._found.error[:, COEFFICIENTS].max(axis=1))

    @property
    def doubtful(self) -> bool | np.ndarray:
        """Whether the integration fell short of its accuracy for θ or a slope."""
        return self._flag(self._found.doubtful.max(axis=1))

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
        return self._is_doubtful(self._place(name))

    def _is_doubtful(self, place: int) -> bool | np.ndarray:
        return self._flag(self._posterior(place).doubtful[:, place])

    @property
    def status(self) -> Status | np.ndarray:
        """As for `fit_batch`; NOT_CONVERGED where the integration is doubtful."""
        codes = np.where(self.doubtful, Status.NOT_CONVERGED, self._data.status)
        return codes if self.studies is None else Status(codes[0])
