"""What each study of a fit stands for, and how far it moves the estimates."""

import numpy as np
from numpy.typing import ArrayLike

from jaxcopas.inference.answers import (
    Influence,
    Real,
)
from jaxcopas.results.fields import Count, Fields, Flag

# The modules behind these methods load SciPy or more of JAX, so they are imported on use.


class Weights(Fields[Real, Flag, Count]):
    """Each answer is for one data set in a `Fit`, and has a row for each in a `BatchFit`."""

    def _by_study(self, values: np.ndarray) -> np.ndarray:
        return values

    def weights(self, kind: str | None = None) -> np.ndarray:
        """The share p_i of all studies that each published one stands for.

        Parameters
        ----------
        kind
            "empirical" (the default for the full likelihood) or "ipw", by inverse probability.

        Returns
        -------
        array
            One for each study. A batch has one row a data set.

        Examples
        --------
        >>> fit = jc.fit(jc.load_example("egger2001"))
        >>> print(fit.weights().sum().round(6))
        1.0
        """
        from jaxcopas.inference.distributions import weights

        return self._by_study(weights(self._fitted, kind))

    def se_cdf(self, s: ArrayLike, kind: str | None = None) -> Real | np.ndarray:
        """F̂(s), the distribution of standard errors among all studies, published or not.

        Parameters
        ----------
        s
            A standard error, or an array of them.
        kind
            As for `weights`.

        Returns
        -------
        float or array
            The share of studies at or below each.

        Examples
        --------
        >>> fit = jc.fit(jc.load_example("egger2001"))
        >>> round(fit.se_cdf(0.5), 2)
        0.18
        """
        from jaxcopas.inference.distributions import cdf

        return self._out(cdf(self._fitted, s, kind, of_effects=False))

    def effect_cdf(self, t: ArrayLike, kind: str | None = None) -> Real | np.ndarray:
        """Ĝ(t), the distribution of effects among all studies, published or not.

        Parameters
        ----------
        t
            An effect, or an array of them.
        kind
            As for `weights`.

        Returns
        -------
        float or array
            The share of studies at or below each.

        Examples
        --------
        >>> fit = jc.fit(jc.load_example("egger2001"))
        >>> round(fit.effect_cdf(0), 2)
        0.55
        """
        from jaxcopas.inference.distributions import cdf

        return self._out(cdf(self._fitted, t, kind, of_effects=True))

    def influence(self, name: str = "theta") -> Influence:
        """The derivatives of an estimate with respect to each study's effect and se.

        Parameters
        ----------
        name
            The parameter.

        Returns
        -------
        Influence
            The derivatives `y` and `se`, each with one entry a study.

        Examples
        --------
        >>> fit = jc.fit(jc.load_example("egger2001"))
        >>> fit.influence().y.shape
        (16,)
        """
        from jaxcopas.inference.influence import derivatives

        return Influence(*map(self._by_study, derivatives(self._fitted, name)))
