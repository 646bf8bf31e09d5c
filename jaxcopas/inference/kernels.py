"""Traced functions of one fitted data set, whose estimates are in `problem.warm`.

Each takes (recipe, problem, penalty), as `Engine.each` calls it.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopas.likelihood.em import louis_information
from jaxcopas.likelihood.general import effects_and_misses, split_parameters, study_means
from jaxcopas.likelihood.information import (
    conditional_information,
    curve_moments,
    marginal_information,
    omega,
)
from jaxcopas.likelihood.loglik import conditional_loglik, loglik
from jaxcopas.likelihood.marginal import Held, marginal
from jaxcopas.likelihood.normal import ndtr
from jaxcopas.likelihood.parameters import CERTAIN, Parameters
from jaxcopas.models import Copas
from jaxcopas.search.em import run_em
from jaxcopas.search.objective import counts_held_in
from jaxcopas.search.penalty import Penalty
from jaxcopas.search.problem import Peak, Problem, Recipe
from jaxcopas.search.smooth import smooth_peak


def _u(problem: Problem) -> Array:
    fit = Parameters(*problem.warm[:7])
    return jnp.nan_to_num(fit.gamma1 + fit.gamma2 / problem.se, nan=CERTAIN)


def _miss(recipe: Recipe, problem: Problem) -> Array:
    """Each study's chance of going unpublished, given its standard error."""
    if recipe.model is None:
        return ndtr(-_u(problem))
    own, tau, means = split_parameters(recipe.model, problem.warm)
    miss = recipe.model.miss(own, problem.se, study_means(means, problem.moderators), tau**2)
    return jnp.where(jnp.isnan(own).any(), 0, miss)


def em(recipe: Recipe, problem: Problem, penalty: None) -> Peak:
    return run_em(problem)


def weights(recipe: Recipe, problem: Problem, penalty: Penalty | None) -> tuple[Array, Array]:
    """The p_i by empirical likelihood, and by inverse probability.

    `recipe.detail` is true if N or α was held, so that the curve alone does not give them.
    """
    miss, as_fitted = _miss(recipe, problem), recipe.detail or (penalty and penalty.uses_counts)
    empirical = marginal(miss, problem.mask, counts_held_in(problem.warm) if as_fitted else Held())
    return empirical.weights, marginal(miss, problem.mask, Held(), adjusted=True).weights


def information(recipe: Recipe, problem: Problem, penalty: Penalty | None) -> tuple[Array, Any]:
    """Information a study as a 7 × 7 matrix in (N/N̂, α, γ), and the moments of the curve.

    `recipe.detail` is (method, quadrature nodes), with no nodes for the observed information.
    """
    (method, nodes), fit = recipe.detail, Parameters(*problem.warm)
    data = problem.y, problem.se, problem.mask
    mass = weights(recipe._replace(detail=None), problem, penalty)[method != "full"]
    moments = curve_moments(fit.gamma, problem.se, mass)
    scale = jnp.ones(7).at[0].set(fit.N)

    def curvature(function: Any) -> Array:
        hessian = jax.hessian(lambda p: function(Parameters(*p)))(problem.warm)
        return -hessian * jnp.outer(scale, scale) / fit.N

    if method == "em":
        louis = louis_information(problem.warm[5:], fit.rho, _u(problem), *data)
        matrix = jnp.pad(louis / fit.N, (5, 0))
    elif nodes:
        v_m = marginal_information(moments) if method == "full" else jnp.zeros((4, 4))
        matrix = omega(conditional_information(fit.gamma, problem.se, mass, nodes), v_m)
    elif method == "full":
        matrix = curvature(lambda p: loglik(p.N, p.alpha, p.gamma, *data))
    else:
        matrix = curvature(lambda p: conditional_loglik(p.gamma, *data))
    return matrix + (curvature(penalty) if penalty else 0), moments


def profile_information(recipe: Recipe, problem: Problem, penalty: None) -> Array:
    """−Hessian, in all parameters but N and α, of the likelihood with those two profiled out."""
    model = recipe.model or Copas()

    def profiled(gamma: Array) -> Array:
        data = problem.y, problem.se, problem.mask, problem.moderators
        h2, miss = effects_and_misses(model, gamma, *data)
        return h2 + marginal(miss, problem.mask, Held(), problem.conditional).value

    return -jax.hessian(profiled)(problem.warm[2:])


def influence(recipe: Recipe, problem: Problem, penalty: Penalty | None) -> tuple[Array, Array]:
    """The derivatives of all the estimates with respect to each y and each se."""

    def estimates(y: Array, se: Array) -> Array:
        return smooth_peak(recipe, problem._replace(y=y, se=se), penalty).parameters

    return jax.jacrev(estimates, (0, 1))(problem.y, problem.se)
