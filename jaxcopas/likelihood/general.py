"""ℓ for any selection model: h2 = Σ [log π + log f2], and q takes the place of Φ(u) in h3."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcopas.likelihood.effects import log_density, total


def split_parameters(model: Any, parameters: Any, first: int = 2) -> tuple[Any, Any, Any]:
    """The model's own parameters, which begin at `first`, then τ, and θ with the slopes."""
    tau = first + len(model.names)
    return parameters[first:tau], parameters[tau], parameters[tau + 1 :]


def present_moderators(moderators: Any, mask: Array) -> Array | None:
    """One row a study, with zeros in the masked slots."""
    if moderators is None:
        return None
    matrix = jnp.asarray(moderators, float)
    if matrix.ndim not in (1, 2) or len(matrix) != len(mask):
        raise ValueError(f"moderators must have one row a study, not the shape {matrix.shape}")
    return jnp.where(mask[:, None], matrix.reshape(len(mask), -1), 0)


def study_means(means: Any, moderators: Any) -> Any:
    """θ + xᵀβ, from θ and the slopes."""
    return means[0] if moderators is None else means[0] + (moderators * means[1:]).sum(axis=-1)


def gamma_vector(model: Any, gamma: Any, moderators: Array | None) -> Array:
    """γ as an array: the model's own parameters, τ, θ and the slopes."""
    names = [*model.names, "tau", "theta"]
    names += ["a slope"] * (0 if moderators is None else moderators.shape[1])
    if not hasattr(gamma, "__len__") or len(gamma) != len(names):
        raise ValueError(f"gamma must hold the values ({', '.join(names)}), not {gamma!r}")
    return jnp.stack([jnp.asarray(value, float) for value in gamma])


def effects_and_misses(
    model: Any, gamma: Array, y: Array, se: Array, mask: Array, moderators: Array | None
) -> tuple[Array, Array]:
    """h2, and each study's chance 1 − q of going unpublished, which `marginal` needs."""
    own, tau, means = split_parameters(model, gamma, first=0)
    mean, tau2 = study_means(means, moderators), tau**2
    y, se = real_padding(y, mask), real_padding(se, mask)
    h2 = total(model.log_probability(own, y, se, mean, tau2) + log_density(mean, tau2, y, se), mask)
    return h2, model.miss(own, se, mean, tau2)


def real_padding(values: Array, mask: Array) -> Array:
    """A user's function need only make sense for real studies, so one of those fills the rest."""
    return jnp.where(mask, values, values[mask.argmax()])
