"""The EM algorithm of Ning, Chen and Piao (2017), and Louis's information for it.

Each published study stands for a geometric number of unpublished ones with the same y and s.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcopas.data.region import Region
from jaxcopas.likelihood.copas import propensity
from jaxcopas.likelihood.parameters import split
from jaxcopas.likelihood.special import log_ndtr
from jaxcopas.likelihood.studies import log_density, total
from jaxcopas.models.copas import Copas
from jaxcopas.optimize.model import Setting
from jaxcopas.optimize.newton import Minimum
from jaxcopas.optimize.problem import Optimum, Problem
from jaxcopas.optimize.search import Search
from jaxcopas.optimize.variables import mean_variables, tau2_at, tau_variable


def outcomes(
    theta: Array, tau2: Array, rho: Array, u: Array, y: Array, se: Array
) -> tuple[Array, Array]:
    """log f2·Φ(v) and log f2·Φ(−v): a study like this one, published and unpublished."""
    v, shared = propensity(theta, tau2, rho, u, y, se), log_density(theta, tau2, y, se)
    return shared + log_ndtr(v), shared + log_ndtr(-v)


def expected_missing(published: Array, unpublished: Array, mask: Array) -> Array:
    """The E-step: m = Φ(−v)/Φ(v)."""
    return jnp.exp(jnp.where(mask, unpublished - published, -jnp.inf))


def complete_loglik(published: Array, unpublished: Array, missing: Array, mask: Array) -> Array:
    """What the M-step maximises: Σ log Φ(v) + m log Φ(−v) + (m + 1) log f2."""
    return total(published + missing * unpublished, mask)


def louis_information(
    tau_theta: Array, rho: Array, u: Array, y: Array, se: Array, mask: Array
) -> Array:
    """The complete information less the missing, for (τ, θ).

    For ρ and the curve the two cancel exactly, which is why EM leaves those near their start.
    """

    def at(point: Array) -> tuple[Array, Array]:
        return outcomes(point[1], point[0] ** 2, rho, u, y, se)

    missing = expected_missing(*at(tau_theta), mask)
    complete = -jax.hessian(lambda point: complete_loglik(*at(point), missing, mask))(tau_theta)
    score = jax.jacfwd(at)(tau_theta)[1]
    return complete - (score.T * missing * (1 + missing)) @ score


_MAX_ITERATIONS = 500
_AT_REST = 1e-7
# Φ⁻¹(0.3).
_FIRST_INTERCEPT = -0.5244005127080409


def _variables(search: Search, values: Array, setting: Setting) -> Array:
    """From parameters in the order of `parameter_names`. NaN stays NaN."""
    at, frame = split(search.model.names, values), setting.frame
    x_tau = tau_variable((at.tau / frame.unit) ** 2, frame)
    x_model = search.model.space(setting.scope).to_variables(at.params)
    x = jnp.hstack([mean_variables(at.means, frame), x_tau, x_model])
    return search.objective.in_solver_order(x)


def _default_start(setting: Setting) -> Array:
    """Moments for θ and τ, a middling curve, and ρ = ±0.5 as the funnel leans."""
    frame, scope = setting.frame, setting.scope
    lean = total(frame.y * (frame.se - 1) / (1 + frame.se**2), frame.mask)
    gamma2 = jnp.where(scope.least_se < scope.most_se, scope.median_se, 0)
    gamma1, rho = _FIRST_INTERCEPT - gamma2 / scope.most_se, jnp.where(lean < 0, -0.5, 0.5)
    tau = frame.unit * jnp.sqrt(frame.tau2_guess)
    return jnp.stack([jnp.nan, jnp.nan, gamma1, gamma2, rho, tau, frame.centre])


def run_em(problem: Problem) -> Optimum[Array]:
    """Iterate from `problem.warm` to rest. The result is scored by the conditional likelihood."""
    # This loads jaxopt, which a run from the cache of programs never needs.
    from jaxcopas.optimize.solvers import BoundedNewton

    search, max_rho = Search(model=Copas(), lanes=1), problem.region.max_rho
    # Of the region, only ρ's bound applies.
    setting = search.prepare(problem._replace(region=Region(0.0, jnp.inf, max_rho)))
    frame, held = setting.frame, _variables(search, problem.held, setting)
    # The variables are those of θ, τ, ρ, the curve's intercept and its slope.
    lower = jnp.stack([-jnp.inf, 0, -jnp.arctanh(max_rho), -jnp.inf, 0])
    upper = jnp.stack([jnp.inf, jnp.inf, jnp.arctanh(max_rho), jnp.inf, jnp.inf])
    lower, upper = (jnp.where(jnp.isnan(held), ends, held) for ends in (lower, upper))
    given = jnp.where(jnp.isnan(problem.warm), _default_start(setting), problem.warm)
    start = jnp.clip(_variables(search, given, setting), lower, upper)

    def at(x: Array) -> tuple[Array, Array]:
        gamma1, gamma2, rho = search.objective.parameters(x, setting)[0]
        theta, tau2 = frame.theta_step * x[0], tau2_at(x[1], frame).value
        return outcomes(theta, tau2, rho, setting.u(gamma1, gamma2), frame.y, frame.se)

    solver = BoundedNewton(lambda x, missing: -complete_loglik(*at(x), missing, frame.mask))

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, _, _, count = carry
        new, state = solver.run(x, (lower, upper), expected_missing(*at(x), frame.mask))
        return new, jnp.abs(new - x).max(), state.error, count + 1

    initial: tuple[Array, ...] = (start, jnp.ones(()), jnp.ones(()), jnp.zeros(()))
    x, moved, error, count = lax.while_loop(
        lambda carry: (carry[1] > _AT_REST) & (carry[3] < _MAX_ITERATIONS), iterate, initial
    )
    value, _, _, aux = search.loss(x, setting._replace(conditional=jnp.array(True)))
    found = Minimum(x, value, jnp.where(moved <= _AT_REST, error, jnp.inf), count, aux)
    return search.optimum(found, setting)
