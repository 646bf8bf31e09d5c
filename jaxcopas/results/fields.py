"""The fields of a fit."""

from typing import Any

import numpy as np

from jaxcopas.data.checks import one_of
from jaxcopas.data.errors import Status
from jaxcopas.inference.answers import named_bounds
from jaxcopas.inference.calibration import calibration_of
from jaxcopas.inference.engine import Fitted
from jaxcopas.likelihood.parameters import Gamma, Parameters
from jaxcopas.search.problem import Bound, Region


def _estimate_of(name: str) -> Any:
    column = Parameters._fields.index(name)
    return property(lambda self: self._out(self._fitted.peak.parameters[:, column]))


class Fields:
    """One number each for a `Fit`, and one array each for a `BatchFit`."""

    N = _estimate_of("N")
    alpha = _estimate_of("alpha")
    gamma1 = _estimate_of("gamma1")
    gamma2 = _estimate_of("gamma2")
    rho = _estimate_of("rho")
    tau = _estimate_of("tau")
    theta = _estimate_of("theta")

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        # Later intervals and tests start from these, so the caller must not write to them.
        for array in (*fitted.peak, fitted.status):
            array.flags.writeable = False

    def _out(self, values: np.ndarray) -> Any:
        """Values with one entry a data set, in the form this kind of result gives them."""
        return values

    @property
    def method(self) -> str:
        return self._fitted.engine.options.method

    @property
    def calibration(self) -> str:
        """What intervals and tests use unless told otherwise: "adjusted" or "chi2"."""
        return calibration_of(self._fitted.engine.options)

    @property
    def fixed_curve(self) -> bool:
        """Whether the selection curve was held rather than estimated."""
        return self._fitted.engine.options.curve is not None

    @property
    def plug_in(self) -> str | None:
        """The method whose estimate of the curve was held, if any."""
        return self._fitted.engine.options.plug_in

    @property
    def penalised(self) -> bool:
        """Whether `loglik` includes a penalty."""
        return self._fitted.engine.options.penalty is not None

    @property
    def region(self) -> Region:
        return Region(
            *(self._out(bound[self._fitted.rows]) for bound in self._fitted.engine.options.region)
        )

    @property
    def gamma(self) -> Gamma:
        return Gamma(self.gamma1, self.gamma2, self.rho, self.tau, self.theta)

    @property
    def n(self) -> Any:
        """The number of published studies."""
        return self._out(self._fitted.engine.data.sizes[self._fitted.rows])

    @property
    def loglik(self) -> Any:
        return self._out(self._fitted.peak.loglik)

    @property
    def converged(self) -> Any:
        """Whether the gradient vanishes and the curvature is that of a maximum."""
        return self._out(self._fitted.status == Status.OK)

    @property
    def no_selection(self) -> Any:
        """Whether the best fit has every study published. Then rho and the curve are NaN."""
        return self._out(self._fitted.peak.no_selection)

    @property
    def active_bounds(self) -> Any:
        """The names of the bounds that the maximum lies on."""
        return named_bounds(self._out(self._fitted.peak.bounds))

    def at_bound(self, name: str | None = None) -> Any:
        """Whether the maximum lies on the named bound, or on any."""
        if name is None:
            return self._out(self._fitted.peak.bounds != 0)
        one_of(name, "the bound", tuple(Bound.__members__))
        return self._out(self._fitted.peak.bounds & Bound[name] != 0)
