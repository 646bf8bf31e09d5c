"""The Copas model's fast path."""

import jax.numpy as jnp
from jax import Array

from jaxcopas.data.region import Bound
from jaxcopas.likelihood.parameters import CERTAIN
from jaxcopas.models.copas import objective, starts
from jaxcopas.models.copas.coordinates import INTERCEPT, RHO, SLOPE, TAU, CopasSetting, to_gamma
from jaxcopas.models.copas.penalised import penalised_objective, with_count_variables
from jaxcopas.optimize.newton import Minimum
from jaxcopas.optimize.problem import Optimum, Problem
from jaxcopas.optimize.search import PeakSearch
from jaxcopas.optimize.starts import Attempt, Evaluation, Searches, Starts
from jaxcopas.optimize.variables import coefficients

# A held curve above this loses one study in ten million, and says nothing about ρ.
_NEARLY_CERTAIN = 5.2


class CopasSearch(PeakSearch[CopasSetting]):
    offers = frozenset(
        {"EM", "penalty", "expected information", "alpha at equal se", "strict second opinion"}
    )

    @property
    def _moves_counts(self) -> bool:
        """A penalty that reads N or α keeps them from being profiled out."""
        return self.penalty is not None and self.penalty.uses_counts

    def prepare(self, problem: Problem) -> CopasSetting:
        return objective.prepare(problem, self.fixed_curve, profile_counts=not self._moves_counts)

    def starts(self, problem: Problem, setting: CopasSetting) -> Starts:
        plan = starts.starts(problem, setting, penalised=self.penalty is not None)
        return with_count_variables(plan, setting) if self._moves_counts else plan

    def objective(self, x: Array, setting: CopasSetting) -> Evaluation:
        if self.penalty is not None:
            return penalised_objective(self.penalty, x, setting)
        return self.attempt(x, setting, ())[0]

    def roots(self, setting: CopasSetting) -> int:
        return 0 if self.fixed_curve or self.penalty is not None else setting.held_counts.roots

    def attempt(self, x: Array, setting: CopasSetting, searches: Searches) -> Attempt:
        counts = setting.held_counts._replace(searches=searches)
        return objective.objective(x, setting._replace(held_counts=counts), self.one_pass)

    def hopeless(self, x: Array, kept: Array, setting: CopasSetting) -> Array | bool:
        """Whether a climb has reached N = n, from where ℓ only creeps up to no selection."""
        if self.fixed_curve or self.penalty is not None:
            return False
        limit_is_searched = jnp.isnan(setting.held.alpha) & jnp.isnan(setting.held.gamma1)
        arrived = (kept[1] <= setting.frame.n) & (x[setting.frame.slopes + INTERCEPT] < CERTAIN)
        return limit_is_searched & arrived

    def describe(
        self, found: Minimum, lower: Array, upper: Array, setting: CopasSetting
    ) -> Optimum[Array]:
        frame, held = setting.frame, setting.held
        x, lower, upper = (each[frame.slopes :] for each in (found.x, lower, upper))
        marginal_value, N, alpha = found.aux
        loglik = -found.value - frame.n * jnp.log(frame.unit)
        low, high = (x <= lower) & (lower < upper), (x >= upper) & (lower < upper)
        active = {Bound.max_rho: low[RHO] | high[RHO]}
        if setting.u is None:
            gamma = to_gamma(x[: SLOPE + 1], setting)
            no_selection = x[INTERCEPT] >= CERTAIN
            curve = [jnp.where(no_selection, jnp.nan, value) for value in gamma[:2]]
            raised = lower[SLOPE] > 0
            active[Bound.min_probability] = low[INTERCEPT] | (low[SLOPE] & raised)
            active[Bound.min_slope] = low[SLOPE] & ~raised
            active[Bound.max_slope] = high[SLOPE]
        else:
            gamma = to_gamma(x[:INTERCEPT], setting)
            no_selection = jnp.where(frame.mask, setting.u, jnp.inf).min() > _NEARLY_CERTAIN
            curve = list(gamma[:2])
            loglik += marginal_value
        active[Bound.min_N] = (N <= frame.n) & jnp.isnan(held.N)
        flags = sum(jnp.where(on & ~no_selection, int(bound), 0) for bound, on in active.items())
        flags += jnp.where(low[TAU], int(Bound.min_tau), 0)

        rho = jnp.where(no_selection, jnp.nan, gamma.rho)
        parameters = jnp.stack([N, alpha, *curve, rho, gamma.tau, gamma.theta])
        if frame.slopes:
            means = coefficients(jnp.roll(found.x[: frame.slopes + 1], 1), frame)
            parameters = jnp.concatenate([parameters[:-1], means])
        loglik = jnp.where(jnp.isfinite(found.value), loglik, -jnp.inf)
        return Optimum(
            parameters, loglik, found.error, jnp.asarray(flags), no_selection, found.steps
        )
