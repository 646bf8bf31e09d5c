"""ℓ(N, α, γ), the profile log empirical likelihood of Li, Liu, Li and Qin."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcopas.likelihood.effects import log_density, propensity, total
from jaxcopas.likelihood.general import effects_and_misses, gamma_vector, present_moderators
from jaxcopas.likelihood.marginal import Held, marginal
from jaxcopas.likelihood.normal import log_ndtr, ndtr
from jaxcopas.likelihood.parameters import Gamma, as_gamma

ENABLE_FLOAT64 = (
    'call jax.config.update("jax_enable_x64", True) first, or work inside '
    "`with jax.enable_x64(True):`"
)


def present_studies(y: Any, se: Any, mask: Any = None) -> tuple[Array, Array, Array]:
    """One data set as float arrays, with harmless values in the masked slots."""
    y, se = jnp.asarray(y, float), jnp.asarray(se, float)
    mask = jnp.ones(y.shape, bool) if mask is None else jnp.asarray(mask, bool)
    if y.ndim != 1 or not y.shape == se.shape == mask.shape:
        raise ValueError(
            "y, se and mask must be one-dimensional and of equal length, but their shapes are "
            f"{y.shape}, {se.shape} and {mask.shape}; use jax.vmap for many data sets"
        )
    return jnp.where(mask, y, 0), jnp.where(mask, se, 1), mask


def warn_if_coarse(y: Array, stacklevel: int) -> None:
    if y.dtype != jnp.float64:
        warnings.warn(
            "this is running in float32, which is too coarse for so flat a likelihood and its "
            f"derivatives. For float64, {ENABLE_FLOAT64}.",
            stacklevel=stacklevel,
        )


def loglik(
    N: ArrayLike,
    alpha: ArrayLike,
    gamma: Any,
    y: Any,
    se: Any,
    mask: Any = None,
    *,
    model: Any = None,
    moderators: Any = None,
) -> Array:
    """ℓ(N, α, γ) = h1(N, α) + h2(γ) + h3(α, γ1, γ2), without the constant 2π.

    A pure function: jit, vmap, grad, jacfwd and hessian are exact, since λ is differentiated
    implicitly.

    Parameters
    ----------
    N
        The number of studies, published or not; a real number.
    alpha
        The overall probability of publication.
    gamma
        (gamma1, gamma2, rho, tau, theta).
    y, se, mask
        Effects and standard errors, shape (n,). Slots where `mask` is false are ignored.
    model, moderators
        With either, gamma is the model's own parameters, then tau, theta and the slopes.

    Returns
    -------
    A scalar. It is −∞ for N < n and for α outside the range of Φ(γ1 + γ2/s_i), and NaN for a
    standard error that is not positive.
    """
    y, se, mask = present_studies(y, se, mask)
    warn_if_coarse(y, stacklevel=3)
    if model is not None or moderators is not None:
        return _any_loglik(
            N, alpha, gamma, y, se, mask, model, present_moderators(moderators, mask)
        )
    gamma = Gamma(*(jnp.asarray(value, float) for value in as_gamma(gamma)))
    return _loglik(jnp.asarray(N, float), jnp.asarray(alpha, float), gamma, y, se, mask)


def _any_loglik(
    N: Any, alpha: Any, gamma: Any, y: Array, se: Array, mask: Array, model: Any, moderators: Any
) -> Array:
    if model is None:
        # Slopes only move the effects that the Copas model sees.
        return loglik(N, alpha, gamma[:5], y - moderators @ jnp.asarray(gamma[5:]), se, mask)
    gamma = gamma_vector(model, gamma, moderators)
    h2, miss = effects_and_misses(model, gamma, y, se, mask, moderators)
    held = Held(True, jnp.asarray(N, float), True, jnp.asarray(alpha, float))
    return jnp.where((se <= 0).any(), jnp.nan, h2 + marginal(miss, mask, held).value)


def _h2(gamma: Gamma, u: Array, y: Array, se: Array, mask: Array) -> Array:
    v = propensity(gamma.theta, gamma.tau**2, gamma.rho, u, y, se)
    return total(log_ndtr(v) + log_density(gamma.theta, gamma.tau**2, y, se), mask)


@jax.jit
def _loglik(N: Array, alpha: Array, gamma: Gamma, y: Array, se: Array, mask: Array) -> Array:
    u = gamma.gamma1 + gamma.gamma2 / se
    value = _h2(gamma, u, y, se, mask) + marginal(ndtr(-u), mask, Held(True, N, True, alpha)).value
    return jnp.where(jnp.isnan(N + alpha) | (se <= 0).any(), jnp.nan, value)


def conditional_loglik(gamma: Gamma, y: Array, se: Array, mask: Array) -> Array:
    """The log-likelihood of the effects given their standard errors and their publication."""
    u = gamma.gamma1 + gamma.gamma2 / se
    return _h2(gamma, u, y, se, mask) - total(log_ndtr(u), mask)
