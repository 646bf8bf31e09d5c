"""The mathematics, as pure JAX functions that read like the paper."""
