"""The full and conditional log-likelihoods as pure functions of γ alone."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopas.likelihood import loglik
from jaxcopas.likelihood.effects import total
from jaxcopas.likelihood.general import effects_and_misses, gamma_vector, present_moderators
from jaxcopas.likelihood.marginal import Held, marginal
from jaxcopas.likelihood.normal import log_ndtr
from jaxcopas.models import Copas
from jaxcopas.models.base import Model, checked_model


def profile_loglik(
    gamma: Any,
    y: Any,
    se: Any,
    mask: Any = None,
    *,
    model: Model | None = None,
    moderators: Any = None,
) -> Array:
    """The maximum of `loglik` over N ≥ n and α, at (gamma1, gamma2, rho, tau, theta).

    Unlike `loglik`, it is finite with exact derivatives throughout the region, also for a flat
    curve and for no selection, so it suits samplers and optimisers. For another `model`, or with
    `moderators`, gamma is the model's own parameters, then tau, theta and the slopes.
    """
    return _loglik(*_arguments(gamma, y, se, mask, model, moderators), full=True)


def conditional_loglik(
    gamma: Any,
    y: Any,
    se: Any,
    mask: Any = None,
    *,
    model: Model | None = None,
    moderators: Any = None,
) -> Array:
    """The log-likelihood of the effects given their standard errors and their publication.

    It is what ``method="conditional"`` maximises. The arguments are those of `profile_loglik`.
    """
    return _loglik(*_arguments(gamma, y, se, mask, model, moderators), full=False)


def _arguments(
    gamma: Any, y: Any, se: Any, mask: Any, model: Model | None, moderators: Any
) -> tuple[Any, ...]:
    y, se, mask = loglik.present_studies(y, se, mask)
    loglik.warn_if_coarse(y, stacklevel=4)
    model = Copas() if model is None else checked_model(model)
    moderators = present_moderators(moderators, mask)
    return model, gamma_vector(model, gamma, moderators), y, se, mask, moderators


@jax.jit(static_argnames=("model", "full"))
def _loglik(
    model: Model, gamma: Array, y: Array, se: Array, mask: Array, moderators: Any, full: bool
) -> Array:
    value, miss = effects_and_misses(model, gamma, y, se, mask, moderators)
    if full:
        value += _best_marginal(miss, mask)
    elif isinstance(model, Copas):
        # Exact however small the chance of publication, where a sampler may well go.
        value -= total(log_ndtr(gamma[0] + gamma[1] / se), mask)
    else:
        value -= total(jnp.log1p(-miss), mask)
    return jnp.where((se <= 0).any(), jnp.nan, value)


# `marginal` gives two derivatives in closed form. They stay finite as the chances of going
# unpublished vanish, where differentiating its steps would multiply 0 by ∞. The search's cheaper
# quadratic would not do here: its third derivative is 0.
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
