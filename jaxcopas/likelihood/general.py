"""ℓ for any selection model: h2 = Σ [log π + log f2], and q takes the place of Φ(u) in h3."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcopas.likelihood.effects import log_density, total
from jaxcopas.likelihood.marginal import Held, marginal


def split_parameters(model: Any, parameters: Any, first: int = 2) -> tuple[Any, Any, Any]:
    """The model's own parameters, which begin at `first`, then τ, and θ with the slopes."""
    tau = first + len(model.names)
    return parameters[first:tau], parameters[tau], parameters[tau + 1 :]


def study_means(means: Any, moderators: Any) -> Any:
    """θ + xᵀβ, from θ and the slopes."""
    return means[0] if moderators is None else means[0] + (moderators * means[1:]).sum(axis=-1)


def any_model_loglik(
    model: Any,
    gamma: Array,
    y: Array,
    se: Array,
    mask: Array,
    moderators: Array | None,
    held: Held,
    adjusted: Array | bool = False,
) -> Array:
    """ℓ, or ℓ*, at γ = (the model's own parameters, τ, θ, the slopes) and the best free N and α."""
    own, tau, means = split_parameters(model, gamma, first=0)
    if moderators is not None:
        moderators = jnp.where(mask[:, None], moderators, 0)
    mean, tau2 = study_means(means, moderators), tau**2
    y, se = real_padding(y, mask), real_padding(se, mask)
    h2 = total(model.log_probability(own, y, se, mean, tau2) + log_density(mean, tau2, y, se), mask)
    return h2 + marginal(model.miss(own, se, mean, tau2), mask, held, adjusted).value


def real_padding(values: Array, mask: Array) -> Array:
    """A user's function need only make sense for real studies, so one of those fills the rest."""
    return jnp.where(mask, values, values[mask.argmax()])
