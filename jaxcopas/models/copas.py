"""The Copas model: π = Φ(v) and q = Φ(u), with u = γ1 + γ2/s."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from operator import attrgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxcopas.data.errors import InputError
from jaxcopas.data.region import Region
from jaxcopas.display.numbers import percent
from jaxcopas.likelihood import special
from jaxcopas.likelihood.copas import Derivatives, U, propensity, propensity_by_score, study_terms
from jaxcopas.likelihood.outcomes import Outcome
from jaxcopas.likelihood.parameters import CERTAIN, Params
from jaxcopas.likelihood.special import density, log_ndtr, ndtr
from jaxcopas.likelihood.studies import total
from jaxcopas.models.base import Description, Model
from jaxcopas.models.part import ROUNDING, Parameter, SearchSpace, refuse_redeclared
from jaxcopas.models.priors import Prior, PriorContext, between
from jaxcopas.optimize.model import Setting, StartTable, StudyDerivatives
from jaxcopas.optimize.multistart import Starts
from jaxcopas.optimize.variables import Frame, Scope
from jaxcopas.runtime.device import cpu_barrier

# The solver moves the intercept u of the least precise study, log(1 + slope/_SLOPE_KNEE) where the
# slope is γ2/median se, and artanh ρ. In those the region is a box, free of the unit of y.
_INTERCEPT, _SLOPE, _RHO = -3, -2, -1
_SLOPE_KNEE = 0.1
_HIGHEST_INTERCEPT = 8.0
# Precisions that differ by less than this share of the median are equal.
_EQUAL = 1e-12


def _slope_variable(slope: Array) -> Array:
    return jnp.log1p(slope / _SLOPE_KNEE)


def _slope_at(variable: Array) -> Array:
    return _SLOPE_KNEE * (jnp.exp(variable) - 1)


def _reach(precision: Array, scope: Scope) -> Array:
    """u = intercept + slope · reach. If γ1 is held, it is the intercept itself."""
    origin = jnp.where(jnp.isnan(scope.held[0]), 1 / scope.most_se, 0)
    return scope.median_se * (precision - origin)


def _mirrored(*rows: tuple[float, ...]) -> np.ndarray:
    """Rows of `starts`, each with its mirror image, so that negating y negates the fit."""
    both = (
        (sign * theta, tau2, intercept, slope, (1 + sign * rho) / 2)
        for theta, tau2, rho, intercept, slope in rows
        for sign in (1, -1)
    )
    return np.array(list(dict.fromkeys(both)), float)


# Columns: θ in steps, τ² as a multiple of its moment estimate, ρ, then the intercept as a share
# of the way from its lower bound to 1, and the slope as a share of its upper bound.
# The rows were picked from a large pool, greedily, to find the most maxima in simulated data.
_FIXED_CURVE_STARTS = _mirrored(
    (0, 1, 0, 0, 0),
    (-0.3, 1, 0.99, 0, 0),
    (-0.8, 0, 0.9, 0, 0),
    (-0.8, 2.5, 0.99, 0, 0),
    (0, 2.5, 0.3, 0, 0),
    (0, 0, 0.3, 0, 0),
)
_FREE_CURVE_STARTS = _mirrored(
    (0, 1, 0.99, 0.8, 0.15),
    (0, 1, 0.99, 0.4, 1),
    (0, 1, 0.7, 0.8, 0.01),
    (0, 1, 0.99, 1.15, 0.05),
    (0, 0, 0.99, 0.4, 0.4),
    (0, 0, 0.99, 0.8, 0),
    (0, 1, 0.99, 0.8, 1),
    (0, 0, 0.99, 0.8, 0.4),
    (0, 1, 0.7, 0.4, 0.15),
    (0, 1, 0.99, 1.15, 0.15),
    (0, 0, 0.99, 1.15, 0.05),
    (0, 1, 0.99, 0.8, 0.4),
    (0, 0, 0.99, 0.4, 1),
    (0, 0, 0.99, 0, 0.15),
    (0, 0, 0.99, 1.15, 0.4),
    (0, 1, 0.7, 0, 1),
    (0, 1, 0.7, 1.15, 0.15),
    (0, 0, 0.99, 1.15, 0.01),
    (0, 1, 0.99, 0.4, 0.4),
    (0, 1, 0.99, 0.8, 0),
    (-0.2, 0, 0.7, 1.15, 0.05),
    (-0.2, 0, 0.7, 1.15, 0.01),
)
# The conditional likelihood also has optima that are close to no selection.
_CONDITIONAL_STARTS = _mirrored(
    (0, 1, 0.5, 0.4, 1),
    (0, 0, 0.99, 1.15, 0),
    (0, 1, 0.5, 0.4, 0),
    (0, 1, 0.5, 1.15, 1),
)
_ALL_STARTS = np.vstack([_FREE_CURVE_STARTS, _CONDITIONAL_STARTS])


def _rows_of(*starts: tuple[float, ...]) -> np.ndarray:
    """The place in `_ALL_STARTS` of each, and then of its mirror image."""
    rows = np.vstack([_mirrored(start) for start in starts])
    return np.array([_ALL_STARTS.tolist().index(row) for row in rows.tolist()])


# For plainly heterogeneous studies, these starts miss hardly a maximum that the rest find. They
# were picked in the same way. The first list is for θ alone held below the studies' mean.
_FOR_HELD_THETA = _rows_of(
    (0, 1, 0.7, 0.8, 0.01),
    (0, 1, 0.99, 0.4, 0.4),
    (0, 1, -0.5, 1.15, 1),
    (0, 1, 0.7, 0.4, 0.15),
    (0, 1, -0.99, 0.4, 1),
    (0, 1, 0.99, 1.15, 0.05),
    (0, 1, 0.5, 0.4, 1),
    (0, 1, -0.99, 0.8, 0.15),
    (0, 1, 0.99, 0.8, 0),
    (0, 1, 0.7, 0, 1),
    (0, 1, -0.99, 1.15, 0.15),
    (0, 1, -0.7, 0.4, 0.15),
    (0, 1, 0.5, 1.15, 1),
    (0, 1, 0.99, 0.8, 0.4),
)[::2]
# The second is for the conditional likelihood with nothing held.
_FOR_CONDITIONAL = _rows_of(
    (0, 1, 0.99, 0.8, 0.4),
    (0, 1, 0.7, 1.15, 0.15),
    (0, 1, 0.5, 0.4, 1),
    (0, 1, 0.5, 0.4, 0),
    (0, 1, 0.99, 0.8, 1),
    (0, 1, 0.99, 0.8, 0),
    (0, 1, 0.7, 0, 1),
    (0, 1, 0.99, 1.15, 0.05),
    (0, 1, 0.7, 0.4, 0.15),
    (0, 1, 0.5, 1.15, 1),
)
_FLAT_CURVE_STARTS = _mirrored((-0.1, 2.0, 0.8, 0, 0), (-0.1, 0.0, 0.8, 0, 0))


def _fewer_starts(setting: Setting, holds: Array) -> tuple[Array, Array, Array]:
    """The shorter list's rows, its leaders, and whether one suits so many held parameters."""
    frame, index = setting.frame, np.arange(len(_ALL_STARTS))[:, None]
    # Roughly the z of the studies' mean against a held θ. Near 0, either side may win.
    pulls = frame.y / (1 + frame.se**2)
    z = total(pulls, frame.mask) / jnp.sqrt(total(pulls**2, frame.mask))
    holds_theta = (holds == 1) & ~jnp.isnan(setting.held.theta) & (abs(z) > 1)
    # Each start lies beside its mirror image, which serves a θ held above the mean.
    for_theta, for_conditional = index == (_FOR_HELD_THETA ^ (z < 0)), index == _FOR_CONDITIONAL
    return (
        jnp.where(holds_theta, for_theta.any(axis=1), for_conditional.any(axis=1)),
        jnp.where(holds_theta, for_theta[:, :2].any(axis=1), for_conditional[:, :4].any(axis=1)),
        holds_theta | ((holds == 0) & setting.conditional),
    )


class _FastPath:
    """See `optimize.model.FastPath`."""

    def by_study(self, params: Sequence[Derivatives], setting: Setting) -> Sequence[Derivatives]:
        """A flat curve at the study's own u."""
        gamma1, gamma2, rho = params
        u = setting.u(gamma1.value, gamma2.value) if setting.fixed_u is None else setting.fixed_u
        first = gamma1.first | dict.fromkeys(gamma2.first, setting.precision)
        return Derivatives(u, first, {}), Derivatives(jnp.zeros(()), {}, {}), rho

    def study_derivatives(
        self, shift: Derivatives, tau2: Derivatives, by_study: Sequence[Derivatives], frame: Frame
    ) -> StudyDerivatives:
        curve, _, rho = by_study
        u = curve.value
        return StudyDerivatives(
            log_density=study_terms(shift.value, tau2.value, rho.value, u, frame.y, frame.se),
            miss=Derivatives(ndtr(-u), {U: -density(-u)}, {(U, U): u * density(-u)}),
            variables=[shift, tau2, rho, curve],
        )

    def start_table(self, setting: Setting, fixed_curve: bool, thorough: bool) -> StartTable:
        frame, held = setting.frame, setting.held
        rows = _FIXED_CURVE_STARTS if fixed_curve else Copas().starts()
        index, tau2 = np.arange(len(rows)), rows[:, 1]
        # The shortcuts were measured without moderators.
        every = thorough or frame.slopes > 0
        leads = jnp.asarray(every | (index < (1 if fixed_curve else 4)))
        heterogeneous = frame.plainly_heterogeneous & (not every)
        if fixed_curve:
            needed = ~heterogeneous | (index < 3)
        else:
            # With τ, N or α held, the starts at τ = 0 are still needed for their curves.
            some_missing = setting.held_counts.some_missing(frame.n)
            heterogeneous &= jnp.isnan(held.tau) & jnp.logical_not(setting.held_counts.holds_N)
            heterogeneous &= ~some_missing
            needed = ~heterogeneous | (tau2 > 0)
            needed &= (index < len(_FREE_CURVE_STARTS)) | setting.conditional
            # If only ρ = 0 is held, no curve beats no selection.
            holds = (~jnp.isnan(jnp.hstack(held))).sum()
            needed &= thorough | some_missing | ~((holds == 1) & (held.params[_RHO] == 0))
            if all(each is None for each in setting.known):
                fewer, leaders, suffice = _fewer_starts(setting, holds)
                needed = jnp.where(heterogeneous & suffice, fewer, needed)
                leads = jnp.where(heterogeneous & suffice, leaders, leads)
        # Under no selection ρ plays no part, so one start for each guess of τ will do.
        tau2, is_positive = _FLAT_CURVE_STARTS[:, 1], _FLAT_CURVE_STARTS[:, _RHO] > 0.5
        one_each = (is_positive == (tau2 > 0)) & ((tau2 > 0) | ~heterogeneous)
        return StartTable(rows, needed, leads, _FLAT_CURVE_STARTS, one_each)

    def at_held_alpha(
        self, starts: Starts, unselected: Starts, setting: Setting
    ) -> tuple[Starts, Starts]:
        """ℓ is −∞ unless the curve passes through α. A flat one takes the place of no selection."""
        alpha, mask = setting.held.alpha, setting.sample.mask
        level = cpu_barrier(ndtri(jnp.where(alpha < 1, alpha, 0.5)))
        reach = _reach(setting.precision, setting.scope)
        typical, most = total(reach, mask) / setting.frame.n, reach.max()
        lower, upper = (ends[0, _INTERCEPT:_RHO] for ends in (starts.lower, starts.upper))

        def with_curve(x: Array, intercept: Array, slope: Array, where: Array) -> Array:
            columns = jnp.broadcast_arrays(intercept, slope, x[:, _RHO])
            return jnp.where(where, jnp.column_stack([x[:, :_INTERCEPT], *columns]), x)

        # The intercept moves, or else the slope, until the typical study has the chance α.
        slope, drop = _slope_at(starts.x[:, _SLOPE]), level - starts.x[:, _INTERCEPT]
        warm_passes = (np.arange(len(slope)) == 0) & (drop > 0) & (drop < slope * most)
        steeper = _slope_variable(jnp.maximum(drop, 0) / typical)
        x = with_curve(
            starts.x,
            level - jnp.minimum(slope * typical, 2),
            jnp.where(lower[0] < upper[0], starts.x[:, _SLOPE], steeper),
            where=((alpha < 1) & ~warm_passes)[:, None],
        )
        starts = starts._replace(x=jnp.clip(x, starts.lower, starts.upper))

        # Every u equals Φ⁻¹(α) if the curve is flat, or at any slope if the errors are all equal.
        equal = most - reach.min() < _EQUAL
        by_slope = equal & ~jnp.isnan(setting.scope.held[0])
        needed = jnp.where(by_slope, level - lower[0], 0) / jnp.where(by_slope, most, 1)
        slope = jnp.where(by_slope, needed, jnp.where(equal, _slope_at(lower[1]), 0))
        flat = jnp.stack([level - slope * most, _slope_variable(slope)])
        allowed = ((flat >= lower - ROUNDING) & (flat <= upper + ROUNDING)).all()
        x, least, greatest = (
            with_curve(each, flat[0], flat[1], alpha < 1) for each in unselected[:3]
        )
        wanted = jnp.where(alpha < 1, allowed, unselected.wanted)
        return starts, Starts(x, least, greatest, wanted, unselected.leads)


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
    fast_path = _FastPath()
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
            signed=True,
        ),
    )

    @property
    def region(self) -> dict[str, float]:
        """The defaults of `Region`."""
        return Region()._asdict()

    def log_probability(
        self, params: Params, y: Array, se: Array, mean: Array, tau2: Array
    ) -> Array:
        """log Φ(v)."""
        gamma1, gamma2, rho = params
        return log_ndtr(propensity(mean, tau2, rho, gamma1 + gamma2 / se, y, se))

    def miss(self, params: Params, se: Array, mean: Array, tau2: Array) -> Array:
        """Φ(−u)."""
        return ndtr(-params[0] - params[1] / se)

    def log_q(self, params: Params, se: Array, mean: Array, tau2: Array) -> Array:
        """log Φ(u), exact however small the chance, where a sampler may well go."""
        return log_ndtr(params[0] + params[1] / se)

    def selected(self, params: Params, outcome: Outcome) -> tuple[Array, Array]:
        """log Φ(v) and Φ(−u), where s is the study's standard error at no effect."""
        gamma1, gamma2, rho = params
        u = gamma1 + gamma2 / outcome.study.null_se
        return log_ndtr(propensity_by_score(rho, u, outcome)), ndtr(-u)

    def draw(
        self, key: Array, params: Params, se: Array, mean: Array, tau: Array
    ) -> tuple[Array, Array]:
        """y = θ + τ·b + s·ε, which is published if γ1 + γ2/s + δ > 0, where corr(ε, δ) = ρ."""
        gamma1, gamma2, rho = params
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

    def describe(self, region: Region | None = None) -> Description:
        """What it says of publication, and what each bound assumes."""
        least, steepest, rho = region or Region()
        at_least = "the least precise study had a chance of publication of at least"
        return Description(
            noun=type(self).__name__,
            name=type(self).__name__,
            principle="a study's chance of publication depends on its standard error and is "
            "correlated with its sampling error",
            assumptions={
                "min_probability": f"{at_least} {100 * least:g}% (min_probability)",
                "min_slope": "precision never lowers the chance of publication",
                "max_slope": "the chance of publication does not jump with precision (max_slope)",
                "max_rho": "the correlation between a study's chance error and its being "
                f"published is at most {rho:g} in size (max_rho)",
            },
            explanation="rho (ρ) is the correlation between a study's sampling error and its being "
            "published: 0 means no bias. It has no estimate when the best fit has no selection.",
            least_likely="the least precise study",
            for_a_paper=[
                f"{at_least} {percent(float(least))}",
                f"the probit of this chance had a slope on 1/SE between 0 and {steepest:g} times "
                "the median standard error",
                f"the correlation was at most {rho:g} in size",
            ],
        )

    def prior(self, region: Region) -> Prior:
        """See `CopasPrior`."""
        refuse_redeclared(self, "prior", "prior", "lower", "upper")
        return CopasPrior(float(region.min_probability), float(region.max_rho))

    def space(self, scope: Scope) -> SearchSpace:
        """The solver moves an intercept, a slope and artanh ρ."""
        refuse_redeclared(self, "search", "lower", "upper")
        return _CopasSpace(self, scope)

    def starts(self) -> np.ndarray:
        """For either likelihood, with the curve free."""
        return _ALL_STARTS.copy()


class _CopasSpace(SearchSpace):
    part: Copas

    def boxes(self) -> tuple[Array, Array]:
        """For the intercept, the slope and artanh ρ. What is held of the curve has no bounds."""
        least, rho = (
            cpu_barrier(ndtri(self.scope.region.min_probability)),
            self.scope.region.max_rho,
        )
        held = ~jnp.isnan(self.scope.held) & np.isin(self.part.names, self.part.curve)
        # With γ1 held, min_probability bounds the slope instead.
        shortfall = jnp.maximum(jnp.where(held[0], least - self.scope.held[0], 0), 0)
        flattest = shortfall * self.scope.most_se / self.scope.median_se
        # With all standard errors equal, a slope could only stand in for the intercept.
        varied = _reach(1 / self.scope.least_se, self.scope) > _EQUAL
        steepest = jnp.where(varied, self.scope.region.max_slope, 0)
        lower = jnp.stack([least, _slope_variable(flattest), -jnp.arctanh(rho)])
        upper = jnp.stack([_HIGHEST_INTERCEPT, _slope_variable(steepest), jnp.arctanh(rho)])
        return jnp.where(held, -inf, lower)[None], jnp.where(held, inf, upper)[None]

    def from_variables(self, x: Array) -> Array:
        """γ1, γ2 and ρ."""
        gamma2 = _slope_at(x[_SLOPE]) * self.scope.median_se
        shift = gamma2 * jnp.where(jnp.isnan(self.scope.held[0]), 1 / self.scope.most_se, 0)
        return jnp.stack([x[_INTERCEPT] - shift, gamma2, jnp.tanh(x[_RHO])])

    def to_variables(self, params: Array) -> Array:
        gamma1, gamma2, rho = params
        shift = jnp.where(jnp.isnan(self.scope.held[0]), gamma2 / self.scope.most_se, 0)
        slope = _slope_variable(gamma2 / self.scope.median_se)
        return jnp.stack([gamma1 + shift, slope, jnp.arctanh(rho)])

    def edges(self, x: Array) -> dict[str, Array]:
        """Which faces of the box the free variables lie on."""
        (lower,), (upper,) = self.boxes()
        free = jnp.isnan(self.scope.held) & (lower < upper)
        low, high = free & (x <= lower + ROUNDING), free & (x >= upper - ROUNDING)
        # A flat curve through a held α is where that α puts it, whatever the region.
        through_alpha = jnp.abs(x[_INTERCEPT] - special.ndtri(self.scope.alpha)) < 1e-9
        by_region = ~through_alpha | (x[_SLOPE] > 0)
        raised = lower[_SLOPE] > 0
        return {
            "min_probability": by_region & (low[_INTERCEPT] | (low[_SLOPE] & raised)),
            "min_slope": by_region & low[_SLOPE] & ~raised,
            "max_slope": high[_SLOPE],
            "max_rho": low[_RHO] | high[_RHO],
        }

    def placed(self, shares: np.ndarray, lower: Array, upper: Array, z: Array) -> Array:
        """The shares are of the way from the least intercept to 1, of γ2's range, and of ρ's."""
        intercept, slope, rho = shares.T
        # Rounding puts ρ = ±0.99 exactly on its usual bound.
        rho = np.clip(np.round(2 * rho - 1, 12), -1 + ROUNDING, 1 - ROUNDING)
        intercept = lower[_INTERCEPT] + intercept * jnp.maximum(1 - lower[_INTERCEPT], 0.5)
        slope = _slope_variable(slope * _slope_at(upper[_SLOPE]))
        return jnp.column_stack([intercept, slope, np.arctanh(rho)])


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

    def parameters(self, uniform: Array, context: PriorContext) -> list[Array]:
        least = between(self.min_probability, 1, uniform[0])
        most = between(least, 1, jnp.sqrt(uniform[1]))
        low, high = (special.ndtri(jnp.minimum(chance, 1 - 1e-15)) for chance in (least, most))
        # Standard errors that differ only by rounding are equal.
        span = jnp.maximum(1 / context.least_se - 1 / context.most_se, 1e-6 / context.most_se)
        gamma2 = (high - low) / span
        return [low - gamma2 / context.most_se, gamma2, self.max_rho * uniform[2]]

    def variables(self, is_held: Sequence[bool]) -> list[int]:
        if is_held[0] != is_held[1]:
            raise InputError("the average can hold gamma1 and gamma2 only together")
        return super().variables(is_held)
