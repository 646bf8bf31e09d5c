"""Random keys from whatever a user gives."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxcopas.data.errors import InputError
from jaxcopas.runtime.guards import own_settings, uninterrupted

# A seed, a key from `jax.random.key`, or the two words of one from `jax.random.PRNGKey`.
Key: TypeAlias = int | np.integer | jax.Array | np.ndarray


def as_key(key: Key) -> jax.Array:
    """A JAX key of either style, or a seed."""
    if isinstance(key, int | np.integer):
        if not -(2**63) <= key < 2**63:
            raise InputError(f"a seed must be below 2**63 in size, not {key}")
        with own_settings(), uninterrupted():
            return jax.random.key(key, impl="threefry2x32")
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.shape == ():
            return key
    elif getattr(key, "shape", None) == (2,) and key.dtype == np.uint32:
        return jax.random.wrap_key_data(jnp.asarray(key))
    raise InputError(f"key must be one JAX random key or a whole-number seed, not {key!r}")
