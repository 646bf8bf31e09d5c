"""Which studies and priors matter to an average."""

from functools import cached_property
from typing import Generic, NamedTuple

import numpy as np

from jaxcopas.data.errors import InputError, warn
from jaxcopas.data.types import Number
from jaxcopas.display.layout import Display, displayed
from jaxcopas.inference.answers import Influence
from jaxcopas.methods.average import text
from jaxcopas.methods.average.density.table import EFFECT, MISSING, TAU
from jaxcopas.methods.average.derivatives.gradients import Derivatives, differentiate
from jaxcopas.methods.average.estimates import Estimates
from jaxcopas.methods.average.integration.mixing import COEFFICIENTS, SPREADS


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

    def _display(self) -> Display:
        return text.gradient(self)


class Influences(Estimates[Number]):
    """The part of `Average` that differentiates its means."""

    def _differentiate(self, group: slice) -> Derivatives:
        if self._data.known is not None:
            raise InputError(
                "the average has no derivatives once N, unpublished_se or exempt is given; "
                "use a fit's influence()"
            )
        has_means = ~np.isnan(self._found.mean[:, EFFECT])
        return differentiate(self._data, self._priors, has_means, group)

    @cached_property
    def _derivatives(self) -> Derivatives:
        """They take more draws than the means, and programs of their own, so they wait."""
        return self._differentiate(COEFFICIENTS)

    @cached_property
    def _spread_derivatives(self) -> Derivatives:
        """Those of τ and N often take more draws still."""
        return self._differentiate(SPREADS)

    def _gradient(self, place: int) -> Gradient[Number]:
        found = self._spread_derivatives if place in (TAU, MISSING) else self._derivatives
        y, se, scales, error = (values[:, place] for values in found)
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
        found = self._gradient(self._place(name))
        for message, applies in text.gradient_doubts(found).items():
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
