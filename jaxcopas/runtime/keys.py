"""Random keys from whatever a user gives."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxcopas.data.errors import InputError
from jaxcopas.runtime.guards import own_settings, uninterrupted

# A seed, a key from `jax.random.key`, or the two words of one from `jax.random.PRNGKey`.
Key: TypeAlias = int | np.integer | jax.Array | np.ndarray

_GENERATOR = "threefry2x32"
# These change what a key draws. Only the first can be set for a while, and not within a user's jit.
_USUAL_DRAWS = {
    "jax_threefry_partitionable": True,
    "jax_random_normal_mode": "low",
    "jax_legacy_random_uniform": True,
}


def require_usual_draws() -> None:
    """Otherwise the same key would give other data, and a stored study could not go on."""
    settings = jax.config.values
    for name, usual in _USUAL_DRAWS.items():
        if settings.get(name, usual) != usual:
            raise InputError(
                f"with JAX's setting {name} at {settings[name]!r}, a key would give other data "
                f"than it does elsewhere; call jax.config.update({name!r}, {usual!r})"
            )


def _from_seed(seed: np.ndarray | jax.Array) -> jax.Array:
    """As `jax.random.key` does, but without the jax_random_seed_offset that it would add."""
    bits = seed.astype(f"uint{8 * max(seed.dtype.itemsize, 4)}")
    words = [each.astype(np.uint32) for each in (bits >> 16 >> 16, bits)]
    return jax.random.wrap_key_data(jnp.stack(words), impl=_GENERATOR)


def as_key(key: Key) -> jax.Array:
    """A JAX key of either style, or a seed."""
    if isinstance(key, int | np.integer):
        if not -(2**63) <= key < 2**63:
            raise InputError(f"a seed must be below 2**63 in size, not {key}")
        with own_settings(), uninterrupted():
            return _from_seed(np.array(key, getattr(key, "dtype", np.int64)))
    if (
        isinstance(key, jax.core.Tracer)
        and not key.shape
        and jnp.issubdtype(key.dtype, jnp.integer)
    ):
        return _from_seed(key)
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.shape == ():
            return key
    elif getattr(key, "shape", None) == (2,) and key.dtype == np.uint32:
        return jax.random.wrap_key_data(jnp.asarray(key), impl=_GENERATOR)
    raise InputError(f"key must be one JAX random key or a whole-number seed, not {key!r}")
