"""Run the EM algorithm for one data set."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxcopas.likelihood.em import complete_loglik, expected_missing, outcomes
from jaxcopas.likelihood.studies import total
from jaxcopas.models.copas.coordinates import (
    RHO,
    CopasSetting,
    curve_values,
    natural,
    papers_parameters,
    slope_coordinate,
    to_coordinates,
)
from jaxcopas.models.copas.objective import objective, prepare
from jaxcopas.models.copas.search import CopasSearch
from jaxcopas.optimize.newton import Minimum
from jaxcopas.optimize.problem import Optimum, Problem
from jaxcopas.optimize.variables import tau_variable

_MAX_ITERATIONS = 500
_AT_REST = 1e-7


def _default_start(setting: CopasSetting) -> Array:
    """Moments for θ and τ, a middling curve, and ρ = ±0.5 as the funnel leans."""
    frame = setting.frame
    lean = total(frame.y * (frame.se - 1) / (1 + frame.se**2), frame.mask)
    rho, slope = jnp.where(lean < 0, -0.5, 0.5), jnp.where(setting.axis.reach.max() > 0, 1.0, 0.0)
    tau = tau_variable(frame.tau2_guess, frame)
    return jnp.stack([0, tau, jnp.arctanh(rho), ndtri(0.3), slope_coordinate(slope)])


def run_em(problem: Problem) -> Optimum[Array]:
    """Iterate from `problem.warm` to rest. The result is scored by the conditional likelihood."""
    # This loads jaxopt, which a run from the cache of programs never needs.
    from jaxcopas.optimize.solvers import BoundedNewton

    setting = prepare(problem, fixed_curve=False)
    frame = setting.frame
    given = to_coordinates(papers_parameters(problem.warm).gamma, setting)
    pinned = to_coordinates(setting.held.gamma, setting)
    rho = jnp.arctanh(problem.region.max_rho)
    lower = jnp.where(jnp.isnan(pinned), jnp.stack([-jnp.inf, 0, -rho, -jnp.inf, 0]), pinned)
    upper = jnp.where(jnp.isnan(pinned), jnp.full(5, jnp.inf).at[RHO].set(rho), pinned)
    start = jnp.clip(jnp.where(jnp.isnan(given), _default_start(setting), given), lower, upper)

    def at(x: Array) -> tuple[Array, Array]:
        theta, tau2, rho, *curve = natural(x, frame)[0]
        return outcomes(theta, tau2, rho, curve_values(curve, setting), frame.y, frame.se)

    solver = BoundedNewton(lambda x, missing: -complete_loglik(*at(x), missing, frame.mask))

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, _, _, count = carry
        new, state = solver.run(x, (lower, upper), expected_missing(*at(x), frame.mask))
        return new, jnp.abs(new - x).max(), state.error, count + 1

    initial: tuple[Array, ...] = (start, jnp.ones(()), jnp.ones(()), jnp.zeros(()))
    x, moved, error, count = lax.while_loop(
        lambda carry: (carry[1] > _AT_REST) & (carry[3] < _MAX_ITERATIONS), iterate, initial
    )
    (value, _, _, counts), _ = objective(x, setting._replace(conditional=jnp.array(True)))
    found = Minimum(x, value, jnp.where(moved <= _AT_REST, error, jnp.inf), count, counts)
    return CopasSearch(lanes=1).describe(found, lower, upper, setting)
