"""The Copas model: π = Φ(v) and q = Φ(u), with u = γ1 + γ2/s."""

from dataclasses import dataclass
from math import inf
from operator import attrgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxcopas.data.region import Region
from jaxcopas.display.numbers import percent
from jaxcopas.likelihood import special
from jaxcopas.likelihood.copas import propensity, propensity_by_score
from jaxcopas.likelihood.outcomes import Outcome
from jaxcopas.likelihood.parameters import CERTAIN, Own
from jaxcopas.likelihood.special import log_ndtr, ndtr
from jaxcopas.models.base import Model
from jaxcopas.models.copas.coordinates import HIGHEST_INTERCEPT, SLOPE_KNEE
from jaxcopas.models.copas.search import CopasSearch
from jaxcopas.models.copas.starts import CONDITIONAL_STARTS, FREE_CURVE_STARTS
from jaxcopas.models.part import ROUNDING, Parameter, Prior, PriorContext, Scope, between


@dataclass(frozen=True, eq=False)
class Copas(Model):
    """Publication depends on precision, and is correlated by rho with the sampling error.

    In the region, the least precise study had a chance of at least `min_probability`,
    0 ≤ gamma2 ≤ `max_slope` · median se, and |rho| ≤ `max_rho`.

    Examples
    --------
    >>> jc.models.Copas().names
    ('gamma1', 'gamma2', 'rho')
    """

    favours = "either"
    curve = ("gamma1", "gamma2")
    least_likely = "the least precise study"
    fast_path = CopasSearch
    principle = (
        "a study's chance of publication depends on its standard error and is correlated with its "
        "sampling error"
    )
    explanation = (
        "rho (ρ) is the correlation between a study's sampling error and its being published: 0 "
        "means no bias. It has no estimate when the best fit has no selection."
    )
    parameters = (
        Parameter("gamma1", -inf, inf, start=0.0, unselected=CERTAIN),
        Parameter("gamma2", 0.0, inf, start=0.0, unselected=0.0),
        Parameter(
            "rho",
            lambda region: -region.max_rho,
            attrgetter("max_rho"),
            label="Link of result and publication",
            start=0.5,
            bound="max_rho",
            possible=(-1, 1),
            without_bias=0.0,
            rough_error=0.05,
        ),
    )

    @property
    def region(self) -> dict[str, float]:
        """The defaults of `Region`."""
        return Region()._asdict()

    def log_probability(self, own: Own, y: Array, se: Array, mean: Array, tau2: Array) -> Array:
        """log Φ(v)."""
        gamma1, gamma2, rho = own
        return log_ndtr(propensity(mean, tau2, rho, gamma1 + gamma2 / se, y, se))

    def miss(self, own: Own, se: Array, mean: Array, tau2: Array) -> Array:
        """Φ(−u)."""
        return ndtr(-own[0] - own[1] / se)

    def log_q(self, own: Own, se: Array, mean: Array, tau2: Array) -> Array:
        """log Φ(u), exact however small the chance, where a sampler may well go."""
        return log_ndtr(own[0] + own[1] / se)

    def selected(self, own: Own, outcome: Outcome) -> tuple[Array, Array]:
        """log Φ(v) and Φ(−u), where s is the study's standard error at no effect."""
        gamma1, gamma2, rho = own
        u = gamma1 + gamma2 / outcome.study.null_se
        return log_ndtr(propensity_by_score(rho, u, outcome)), ndtr(-u)

    def draw(self, key: Array, own: Own, se: Array, mean: Array, tau: Array) -> tuple[Array, Array]:
        """y = θ + τ·b + s·ε, which is published if γ1 + γ2/s + δ > 0, where corr(ε, δ) = ρ."""
        gamma1, gamma2, rho = own
        between, within, independent = jax.random.normal(key, (3, *se.shape))
        delta = rho * within + jnp.sqrt(1 - rho**2) * independent
        return mean + tau * between + se * within, gamma1 + gamma2 / se + delta

    def imposed(
        self, chances: np.ndarray, slopes: np.ndarray, se: np.ndarray
    ) -> dict[str, np.ndarray]:
        """A curve for each pairing of a chance and a slope γ2/median se."""
        from scipy.special import ndtri

        chance, slope = (axis.ravel() for axis in np.meshgrid(chances, slopes, indexing="ij"))
        gamma2 = slope * np.median(se)
        gamma1 = np.minimum(ndtri(chance), CERTAIN) - gamma2 / se.max()
        return {"gamma1": gamma1, "gamma2": gamma2}

    def assumptions(self, region: Region) -> dict[str, str]:
        """What each bound assumes."""
        return {
            "min_probability": "the least precise study had a chance of publication of at least "
            f"{100 * region.min_probability:g}% (min_probability)",
            "min_slope": "precision never lowers the chance of publication",
            "max_slope": "the chance of publication does not jump with precision (max_slope)",
            "max_rho": "the correlation between a study's chance error and its being published is "
            f"at most {region.max_rho:g} in size (max_rho)",
        }

    def assumed(self, region: Region) -> list[str]:
        """The same with their numbers, for a paper."""
        least = percent(float(region.min_probability))
        return [
            f"the least precise study had a chance of publication of at least {least}",
            f"the probit of this chance had a slope on 1/SE between 0 and {region.max_slope:g} "
            "times the median standard error",
            f"the correlation was at most {region.max_rho:g} in size",
        ]

    def prior(self, region: Region) -> Prior:
        """See `CopasPrior`."""
        self.refuse_redeclared("prior", "prior", "lower", "upper")
        return CopasPrior(float(region.min_probability), float(region.max_rho))

    # The rest serves the general search, which fits subclasses and other distributions of effects.

    def boxes(self, scope: Scope) -> tuple[Array, Array]:
        """For the least precise study's u, the slope and artanh ρ. A held curve has no bounds."""
        self.refuse_redeclared("search", "lower", "upper")
        least, steepest, rho = scope.region
        lower = jnp.array([ndtri(least), 0, -jnp.arctanh(rho)])
        upper = jnp.array([HIGHEST_INTERCEPT, jnp.arcsinh(steepest / SLOPE_KNEE), jnp.arctanh(rho)])
        held = ~jnp.isnan(scope.held) & np.isin(self.names, self.curve)
        return jnp.where(held, -inf, lower)[None], jnp.where(held, inf, upper)[None]

    def from_variables(self, x: Array, scope: Scope) -> Array:
        """γ1, γ2 and ρ. If γ1 is held, it is its own variable."""
        gamma2 = SLOPE_KNEE * jnp.sinh(x[1]) * scope.median_se
        shift = jnp.where(jnp.isnan(scope.held[0]), gamma2 / scope.most_se, 0)
        return jnp.stack([x[0] - shift, gamma2, jnp.tanh(x[2])])

    def to_variables(self, own: Array, scope: Scope) -> Array:
        """The inverse of `from_variables`."""
        gamma1, gamma2, rho = own
        shift = jnp.where(jnp.isnan(scope.held[0]), gamma2 / scope.most_se, 0)
        slope = jnp.arcsinh(gamma2 / scope.median_se / SLOPE_KNEE)
        return jnp.stack([gamma1 + shift, slope, jnp.arctanh(rho)])

    def edges(self, x: Array, scope: Scope) -> dict[str, Array]:
        """Which faces of the box the variables lie on."""
        (lower,), (upper,) = self.boxes(scope)
        low, high = x <= lower + ROUNDING, x >= upper - ROUNDING
        return {
            "min_probability": low[0],
            "min_slope": low[1],
            "max_slope": high[1],
            "max_rho": low[2] | high[2],
        }

    def starts(self) -> np.ndarray:
        """Those of the fast path, as shares of the default box."""
        theta, tau2, rho, intercept, slope = np.vstack([FREE_CURVE_STARTS, CONDITIONAL_STARTS]).T
        slope = np.arcsinh(100 * slope) / np.arcsinh(100)
        rho = 0.5 + 0.5 * np.arctanh(rho) / np.arctanh(0.99)
        return np.column_stack([theta, tau2, intercept / 4, slope, rho])


@dataclass(frozen=True)
class CopasPrior(Prior):
    """On the chances of the least and the most precise study, and on ρ."""

    min_probability: float
    max_rho: float

    size = 3

    @property
    def words(self) -> str:
        return (
            f"the least precise study's chance p is uniform from {self.min_probability:g} to 1, "
            f"the most precise one's is p + (1 - p) sqrt(U), and |rho| is {self.max_rho:g} U"
        )

    def parameters(self, uniform: Array, backdrop: PriorContext) -> list[Array]:
        least = between(self.min_probability, 1, uniform[0])
        most = between(least, 1, jnp.sqrt(uniform[1]))
        low, high = (special.ndtri(jnp.minimum(chance, 1 - 1e-15)) for chance in (least, most))
        # Standard errors that differ only by rounding are equal.
        span = jnp.maximum(1 / backdrop.least_se - 1 / backdrop.most_se, 1e-6 / backdrop.most_se)
        gamma2 = (high - low) / span
        return [low - gamma2 / backdrop.most_se, gamma2, self.max_rho * uniform[2]]
