"""The mathematics of the Copas model, as pure JAX functions."""
