"""Validated studies, batches of them, errors and safe output. Nothing here imports JAX."""
