"""The standardised difference of two groups' means.

With Cohen's d, ν degrees of freedom and s0² = 1/n1 + 1/n2, d/s0 is a multiple of a noncentral t.
Its normal score is ((1 − 1/4ν)·d − θ)/√(τ² + s0² + d²/2ν) (Abramowitz and Stegun, 26.7.10).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcopas.data.arrays import namespace
from jaxcopas.likelihood.outcomes import (
    ContinuousOutcome,
    Outcome,
    Sampling,
    Score,
    Values,
    grid_of_deviates,
)
from jaxcopas.likelihood.special import LOG_SQRT_2PI, log, ndtr

# Formulas for the variance of g differ by this much in small groups. A standard error that is
# further from all of them comes from another design, such as pairs or clusters.
_OTHER_FORMULAS = 0.15
# Keeps log(1 + x)/x and its inverse differentiable at 0.
_OFFSET = 1e-5


class SMD(Sampling[Values]):
    """Standardised mean differences of two independent groups, each with its t-test.

    Attributes
    ----------
    g
        Hedges's g, with one entry a study.
    n1, n2
        The sizes of the groups.

    Examples
    --------
    >>> studies = jc.sampling.SMD(*np.array([[1.0], [8.0], [8.0]]))
    >>> studies.z.round(2), studies.null_se
    (array([1.94]), array([0.5]))
    """

    g: Values
    n1: Values
    n2: Values

    measure = "SMD"
    noun = "means"
    test = "t-test"
    rule = "finite, with a patient in each group and four in all"
    effect_field = "g"

    @classmethod
    def drawn(cls, key: Array, effect: Array, n1: Array, n2: Array, risk: Array) -> Sampling[Array]:
        """From two normal samples with one variance."""
        design, (first, second) = SMD(effect, n1, n2), jax.random.split(key)
        difference = effect + design.null_se * jax.random.normal(first, effect.shape)
        sd = jnp.sqrt(jax.random.chisquare(second, design.freedom) / design.freedom)
        return SMD(design.hedges_factor * difference / sd, n1, n2)

    @property
    def freedom(self) -> Values:
        """The t-test's degrees of freedom."""
        # As a float, since the square of an integer may overflow.
        return self.n1 - 2.0 + self.n2

    @property
    def hedges_factor(self) -> Values:
        """g over Cohen's d, by its series in 1/ν."""
        x = 1 / self.freedom
        return 1 - x * (3 / 4 + x * (7 / 32 + x * 9 / 128))

    @property
    def _stretch(self) -> Values:
        """k in log(1 + t²/ν) = k·z² (Dawson 1975), with a term that corrects the smallest ν."""
        return (self.freedom - 1.5 + 0.12 / (self.freedom - 1) ** 2) / (self.freedom - 1) ** 2

    def z_at(self, d: Values) -> Values:
        """The deviate of the t-test that finds this d."""
        xp, t = namespace(d), d / self.null_se
        x = t * t / self.freedom + _OFFSET
        shrink = (np.log1p(x) if xp is np else log(1 + x)) / x
        return t * xp.sqrt(shrink / (self.freedom * self._stretch))

    def d_at(self, z: Array | float) -> Array:
        """The inverse of `z_at`."""
        x = self._stretch * z * z + _OFFSET
        return z * self.null_se * jnp.sqrt(self.freedom * self._stretch * (jnp.exp(x) - 1) / x)

    @property
    def z(self) -> Values:
        """The normal deviate with the same one-sided p-value as each t-test."""
        return self.z_at(self.g / self.hedges_factor)

    @property
    def null_se(self) -> Values:
        """√(1/n1 + 1/n2)."""
        return namespace(self.n1).sqrt(1 / self.n1 + 1 / self.n2)

    @property
    def is_possible(self) -> Values:
        """Two standard deviations need four patients."""
        finite = namespace(self.g).isfinite(self.g + self.freedom)
        return finite & (self.n1 >= 1) & (self.n2 >= 1) & (self.freedom >= 2)

    def reported(self) -> tuple[Values, Values]:
        """g and its usual standard error."""
        return self.g, (self.null_se**2 + self.g**2 / (2 * (self.freedom + 2))) ** 0.5

    def agrees_with(self, y: Values, se: Values) -> Values:
        """Whether y is g, and se is close to what the groups' sizes give."""
        usual = self.reported()[1]
        least, most = self.hedges_factor * self.null_se, usual / self.hedges_factor
        fits = (se > (1 - _OTHER_FORMULAS) * least) & (se < (1 + _OTHER_FORMULAS) * most)
        return fits & (abs(y - self.g) < 0.01 * usual)

    def turned(self: "SMD[Array]", sign: Array) -> Sampling[Array]:
        """The order of the sizes does not matter."""
        return replace(self, g=sign * self.g)

    def moved(self: "SMD[Array]", step: Array) -> Sampling[Array]:
        """g is the reported effect."""
        return replace(self, g=self.g + step)

    def given(self: "SMD[Array]", mean: Array, tau2: Array) -> Outcome:
        """Each study's d, if its true effect is N(`mean`, `tau2`)."""
        return _MeansOutcome(self, mean, tau2)

    def possible(self, places: Values, mean: Values, tau: Values) -> tuple[Self, Values]:
        """Values of g, closest together near the mean."""
        sd, (deviates, spacing) = (
            namespace(places).hypot(tau, self.null_se),
            grid_of_deviates(places),
        )
        return type(self)(mean + sd * deviates, self.n1, self.n2), sd * spacing


@dataclass(frozen=True, eq=False)
class _MeansOutcome(ContinuousOutcome):
    study: SMD[Array]

    @cached_property
    def _terms(self) -> tuple[Array, Array, Array]:
        """c, V and k, where the score of d is (c·d − θ)/√(V + k·d²)."""
        freedom = self.study.freedom
        return 1 - 0.25 / freedom, self.tau2 + self.study.null_se**2, 0.5 / freedom

    def _score_of(self, d: Array) -> tuple[Array, Array]:
        """With the reciprocal of its denominator."""
        c, variance, k = self._terms
        scale = lax.rsqrt(variance + k * d * d)
        return (c * d - self.mean) * scale, scale

    @cached_property
    def _seen(self) -> tuple[Array, Array]:
        """The observed d's score, and the logarithm of its derivative in g."""
        (c, variance, k), factor = self._terms, self.study.hedges_factor
        d = self.study.g / factor
        score, scale = self._score_of(d)
        # The score turns back for a huge d on the far side of 0, where it should only level off.
        rising = 1 + self.mean * (k * d / c) / variance
        rising = (rising + jnp.sqrt(rising * rising + 0.02**2)) / 2
        return score, log(c / factor * variance * rising * scale**3)

    @property
    def log_density(self) -> Array:
        score, log_slope = self._seen
        return log_slope - 0.5 * score * score

    @property
    def log_density_of_z(self) -> Array:
        g = self.study.g
        _, slope = jax.jvp(lambda g: replace(self.study, g=g).z, (g,), (jnp.ones_like(g),))
        return self.log_density - LOG_SQRT_2PI - log(slope)

    @property
    def score(self) -> Score:
        return Score(self._seen[0], 0.0)

    def below(self, cut: Array | float, inclusive: Array | np.ndarray | bool = False) -> Array:
        return ndtr(self._score_of(self.study.d_at(cut))[0])
