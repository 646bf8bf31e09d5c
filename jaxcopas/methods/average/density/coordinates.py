"""The coordinates of integration, and the priors that all the mechanisms share.

They are chosen to make the posterior nearly normal. The mean effect and the slopes come first,
measured from the uncorrected estimates in units that grow with τ. Then τ, on a scale that turns
from linear to logarithmic. The mechanism's own are standard normal under its prior.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxcopas.likelihood.elementary import log
from jaxcopas.likelihood.normal import LOG_SQRT_2PI, density, ndtr
from jaxcopas.methods.average.density.table import Sets

CAUCHY_SHARE = 0.2
_FARTHEST = 8.0


def log_cauchy(x: Array, scale: Array, jacobian: Array | int) -> Array:
    return log(jacobian * scale / (jnp.pi * (scale * scale + x * x)))


def log_wide_normal(x: Array, scale: Array, jacobian: Array | int) -> Array:
    """Normal, but with a Cauchy part, so that the data can overrule it."""
    z = x / scale
    mixed = (1 - CAUCHY_SHARE) * density(z) + CAUCHY_SHARE / (jnp.pi * (1 + z * z))
    return log(jacobian * mixed / scale)


def _tau(x: Array, typical_se: Array, knee: Array) -> tuple[Array, Array]:
    """τ = typical_se · sinh(x), bent to stay positive for x below `knee`, and dτ/dx."""
    x = jnp.clip(x, -600 * knee, 100)
    fade = jnp.exp(-jnp.abs(x) / knee)
    growth = jnp.exp(jnp.maximum(x, 0) + knee * log(1 + fade))
    slope = jnp.where(x < 0, fade, 1) / (1 + fade)
    return typical_se / 2 * (growth - 1 / growth), typical_se / 2 * (growth + 1 / growth) * slope


def to_uniform(normals: Array) -> Array:
    return ndtr(jnp.clip(normals, -_FARTHEST, _FARTHEST))


def shared_parameters(
    points: Sequence[Array], sign: Array, null: Array, sets: Sets[Array]
) -> tuple[list[Array], Array, Array]:
    """The effect and the slopes, τ, and the log prior density of these coordinates."""
    *shifts, of_tau = points
    tau, jacobian = _tau(of_tau, sets.typical_se, sets.knee)
    stride = jnp.sqrt(sets.typical_se**2 + tau * tau)
    coefficients = [sign * sets.centre[..., j] + stride * shift for j, shift in enumerate(shifts)]
    log_priors = [
        log_wide_normal(value, sets.prior_scale[..., j], stride)
        for j, value in enumerate(coefficients)
    ]
    # Where the effect is held at 0, its coordinate is not used, and is left standard normal.
    coefficients[0] = jnp.where(null, 0, coefficients[0])
    log_priors[0] = jnp.where(null, -0.5 * shifts[0] ** 2 - LOG_SQRT_2PI, log_priors[0])
    return coefficients, tau, sum(log_priors, log_cauchy(tau, sets.tau_scale, 2 * jacobian))
