"""The full and conditional log-likelihoods as pure functions of γ alone."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopas.likelihood import loglik
from jaxcopas.likelihood.effects import total
from jaxcopas.likelihood.marginal import Held, marginal
from jaxcopas.likelihood.normal import log_ndtr, ndtr
from jaxcopas.likelihood.parameters import Gamma, as_gamma


def profile_loglik(gamma: Any, y: Any, se: Any, mask: Any = None) -> Array:
    """The maximum of `loglik` over N ≥ n and α, at (gamma1, gamma2, rho, tau, theta).

    Unlike `loglik`, it is finite with exact derivatives throughout the region, also for a flat
    curve and for no selection, so it suits samplers and optimisers.
    """
    return _loglik(*_arguments(gamma, y, se, mask), full=True)


def conditional_loglik(gamma: Any, y: Any, se: Any, mask: Any = None) -> Array:
    """The log-likelihood of the effects given their standard errors and their publication.

    It is what ``method="conditional"`` maximises. The arguments are those of `profile_loglik`.
    """
    return _loglik(*_arguments(gamma, y, se, mask), full=False)


def _arguments(gamma: Any, y: Any, se: Any, mask: Any) -> tuple[Gamma, Array, Array, Array]:
    y, se, mask = loglik.present_studies(y, se, mask)
    if y.dtype != jnp.float64:
        warnings.warn(
            f"float32 is too coarse for this likelihood. For float64, {loglik.ENABLE_FLOAT64}.",
            stacklevel=3,
        )
    return Gamma(*(jnp.asarray(value, float) for value in as_gamma(gamma))), y, se, mask


@jax.jit(static_argnames="full")
def _loglik(gamma: Gamma, y: Array, se: Array, mask: Array, full: bool) -> Array:
    value = loglik.conditional_loglik(gamma, y, se, mask)
    if full:
        u = gamma.gamma1 + gamma.gamma2 / se
        value += total(log_ndtr(u), mask) + _best_marginal(ndtr(-u), mask)
    return jnp.where((se <= 0).any(), jnp.nan, value)


# `marginal` gives two derivatives in closed form. They stay finite as the chances of going
# unpublished vanish, where differentiating its steps would multiply 0 by ∞.
@jax.custom_jvp
def _best_marginal(miss: Array, mask: Array) -> Array:
    return marginal(miss, mask, Held()).value


@jax.custom_jvp
def _slopes(miss: Array, mask: Array) -> Array:
    return marginal(miss, mask, Held()).first


@_best_marginal.defjvp
def _best_marginal_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _best_marginal(*primals), _slopes(*primals) @ tangents[0]


@_slopes.defjvp
def _slopes_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (miss, mask), move = primals, tangents[0]
    best = marginal(miss, mask, Held())
    return best.first, best.first**2 * move + best.coupling * best.cross * (best.cross @ move)
