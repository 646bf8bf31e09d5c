"""The fields of a fit."""

from typing import TYPE_CHECKING, Generic, TypeVar, cast

import numpy as np

from jaxcopas.data.checks import one_of
from jaxcopas.data.errors import Status
from jaxcopas.inference.answers import BoundNames, ByName, Real, named_bounds
from jaxcopas.inference.calibration import calibration_of
from jaxcopas.inference.engine import Fitted
from jaxcopas.likelihood.parameters import Gamma
from jaxcopas.models.base import Model
from jaxcopas.search.problem import Bound, Region

Flag = TypeVar("Flag")
Count = TypeVar("Count")


class Fields(Generic[Real, Flag, Count]):
    """One number each for a `Fit`, and one array each for a `BatchFit`."""

    @property
    def N(self) -> Real:
        """The number of studies in all, published or not."""
        return self._estimate("N")

    @property
    def alpha(self) -> Real:
        """The chance that a study is published, on average."""
        return self._estimate("alpha")

    @property
    def gamma1(self) -> Real:
        """γ1 of the Copas model's selection curve, Φ(γ1 + γ2/se)."""
        return self._estimate("gamma1")

    @property
    def gamma2(self) -> Real:
        """γ2 of that curve: how much precision helps publication."""
        return self._estimate("gamma2")

    @property
    def rho(self) -> Real:
        """The Copas model's correlation between a study's result and its publication."""
        return self._estimate("rho")

    @property
    def tau(self) -> Real:
        """The standard deviation of the true effects."""
        return self._estimate("tau")

    @property
    def theta(self) -> Real:
        """The corrected mean effect. With moderators, it is the intercept."""
        return self._estimate("theta")

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        # Later intervals and tests start from these, so the caller must not write to them.
        for array in (*fitted.peak, fitted.status):
            array.flags.writeable = False

    # These four turn values with one entry a data set into what this kind of result gives.
    def _array(self, values: np.ndarray) -> np.ndarray:
        return values

    def _out(self, values: np.ndarray) -> Real:
        return cast(Real, values)

    def _flag(self, values: np.ndarray) -> Flag:
        return cast(Flag, self._out(values))

    def _count(self, values: np.ndarray) -> Count:
        return cast(Count, self._out(values))

    @property
    def _names(self) -> tuple[str, ...]:
        return self._fitted.options.names

    def _estimate(self, name: str) -> Real:
        return getattr(self.parameters, name)

    if not TYPE_CHECKING:
        # A model's own parameters are attributes too. Type checkers should still catch a typo.
        def __getattr__(self, name: str) -> Real:
            if name.startswith("_"):
                raise AttributeError(name)
            return self._estimate(name)

    @property
    def parameters(self) -> ByName[Real]:
        """Every estimate by name: N, alpha, the model's own parameters, tau, theta, the slopes."""
        columns = map(self._out, self._fitted.peak.parameters.T)
        return ByName(zip(self._fitted.options.names, columns, strict=True))

    @property
    def tau2(self) -> Real:
        """The variance of the true effects."""
        return self._out(self._fitted.estimate("tau") ** 2)

    @property
    def slopes(self) -> ByName[Real]:
        """The moderators' slopes by name. With any, `theta` is the intercept."""
        return ByName((name, self._estimate(name)) for name in self._fitted.options.slopes)

    @property
    def beta(self) -> np.ndarray:
        """The slopes as an array, in the order of `slopes`."""
        first = self._fitted.options.names.index("theta") + 1
        return self._array(self._fitted.peak.parameters[:, first:])

    @property
    def model(self) -> Model:
        """The selection model, joined to any distribution of effects other than the normal."""
        return self._fitted.options.model

    @property
    def clustered(self) -> bool:
        """Whether intervals and tests of θ and the slopes allow for clusters."""
        return self._fitted.data.clustered

    @property
    def sampling(self) -> str | np.ndarray:
        """The likelihood that each study was given: "normal", or that of "counts" or "means"."""
        return cast(str | np.ndarray, self._out(self._fitted.data.nouns(self._fitted.rows)))

    @property
    def method(self) -> str:
        """ "full", "conditional" or "em"."""
        return self._fitted.options.method

    @property
    def calibration(self) -> str:
        """What intervals and tests use unless told otherwise: "adjusted" or "chi2"."""
        return calibration_of(self._fitted.options)

    @property
    def fixed_curve(self) -> bool:
        """Whether the selection curve was held rather than estimated."""
        return self._fitted.options.fixed_curve

    @property
    def hold(self) -> ByName[Real]:
        """The values that were held rather than estimated, by name."""
        return ByName((name, self._estimate(name)) for name in self._fitted.options.hold)

    @property
    def plug_in(self) -> str | None:
        """The method whose estimate of the curve was held, if any."""
        return self._fitted.options.plug_in

    @property
    def penalised(self) -> bool:
        """Whether `loglik` includes a penalty."""
        return self._fitted.options.penalty is not None

    @property
    def region(self) -> Region:
        """The limits of the search."""
        return Region(*map(self._out, np.array(self._fitted.options.region_of(self._fitted.rows))))

    @property
    def gamma(self) -> Gamma:
        """The Copas model's five parameters together."""
        return Gamma(self.gamma1, self.gamma2, self.rho, self.tau, self.theta)

    @property
    def n(self) -> Count:
        """The number of published studies."""
        return self._count(self._fitted.data.sizes[self._fitted.rows])

    @property
    def loglik(self) -> Real:
        """The log-likelihood at the estimates."""
        return self._out(self._fitted.peak.loglik)

    @property
    def converged(self) -> Flag:
        """Whether the gradient vanishes and the curvature is that of a maximum."""
        return self._flag(self._fitted.status == Status.OK)

    @property
    def no_selection(self) -> Flag:
        """Whether the best fit has every study published. Then ρ and the curve are NaN."""
        return self._flag(self._fitted.peak.no_selection)

    @property
    def active_bounds(self) -> BoundNames:
        """The names of the bounds that the maximum lies on."""
        return named_bounds(self._array(self._fitted.peak.bounds))

    def at_bound(self, name: str | None = None) -> Flag:
        """Whether the maximum lies on a bound of the region.

        Parameters
        ----------
        name
            One such as "min_probability" or "max_rho". By default, any.

        Returns
        -------
        bool or array
            One for each data set.

        Examples
        --------
        >>> fit = jc.fit(jc.load_example("egger2001"))
        >>> fit.at_bound("min_probability"), fit.at_bound("max_rho")
        (True, False)
        """
        if name is None:
            return self._flag(self._fitted.peak.bounds != 0)
        one_of(name, "the bound", tuple(Bound.__members__))
        return self._flag(self._fitted.peak.bounds & Bound[name] != 0)
