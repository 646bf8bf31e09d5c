"""A fit's information, and the standard errors that follow from it."""

from copy import deepcopy

import numpy as np

from jaxcopas.data.checks import one_of
from jaxcopas.data.errors import warn
from jaxcopas.inference.answers import (
    ByName,
    Real,
)
from jaxcopas.inference.engine import Fitted
from jaxcopas.inference.information import Information, information
from jaxcopas.likelihood.parameters import Parameters
from jaxcopas.results.fields import Count, Fields, Flag


class Variances(Fields[Real, Flag, Count]):
    """Each answer holds numbers for a `Fit`, and arrays for a `BatchFit`."""

    def __init__(self, fitted: Fitted) -> None:
        super().__init__(fitted)
        # The information is slow to find, so each kind is kept. Each caller gets a copy.
        self._informations: dict[str, Information] = {}

    def _information(self, kind: str) -> Information:
        one_of(kind, "kind", ("observed",) if self.method == "em" else ("observed", "expected"))
        if kind not in self._informations:
            self._informations[kind] = information(self._fitted, kind)
        return deepcopy(self._informations[kind])

    def information(self, kind: str = "observed") -> Information:
        """The information at the fit: Ω, or V_c for the conditional likelihood, or Louis's for EM.

        Parameters
        ----------
        kind
            "observed", from the Hessian, or "expected", from the paper's formula.

        Returns
        -------
        Information
            The matrix, and the covariance that follows from it.

        Examples
        --------
        >>> fit = jc.fit(jc.load_example("egger2001"), selection=(-0.6, 0.8))
        >>> fit.information().names
        ('N', 'alpha', 'rho', 'tau', 'theta')
        """
        names, matrix, covariance, problem = self._information(kind)
        arrays = map(self._array, (matrix, covariance, np.asarray(problem)))
        return Information(names, *arrays)

    def _warn_of_missing_variance(self, kind: str, name: str = "theta") -> None:
        found, column = self._information(kind), self._names.index(name)
        if problems := list(found.problem[np.isnan(found.covariance[:, column, column])]):
            count = len(found.problem)
            which = f" for {len(problems):,} of {count:,} data sets; in the first"
            warn(f"there are no standard errors{which if count > 1 else ''}: {problems[0]}")

    def covariance(self, kind: str = "observed") -> np.ndarray:
        """The asymptotic covariance of the estimates.

        Parameters
        ----------
        kind
            "observed" or "expected", as for `information`.

        Returns
        -------
        array
            In the order of `parameters`, with NaN for those that have no variance.

        Examples
        --------
        >>> fit = jc.fit(jc.load_example("egger2001"), selection=(-0.6, 0.8))
        >>> print(fit.covariance()[-1, -1].round(2))
        0.03
        """
        self._warn_of_missing_variance(kind)
        return self._array(self._information(kind).covariance)

    def standard_errors(self, kind: str = "observed") -> Parameters | ByName[Real]:
        """Asymptotic standard errors. On a bound, or if Ω is singular, NaN and a warning.

        Parameters
        ----------
        kind
            "observed" or "expected", as for `information`.

        Returns
        -------
        Parameters or dict
            One for each parameter, also as an attribute.

        Examples
        --------
        >>> fit = jc.fit(jc.load_example("egger2001"), selection=(-0.6, 0.8))
        >>> round(fit.standard_errors().theta, 2)
        0.18
        """
        self._warn_of_missing_variance(kind)
        variances = np.diagonal(self._information(kind).covariance, axis1=1, axis2=2)
        errors = ByName(zip(self._names, map(self._out, np.sqrt(variances).T), strict=True))
        return Parameters(**errors) if self._fitted.options.is_the_papers else errors
