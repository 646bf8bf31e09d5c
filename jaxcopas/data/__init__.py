"""From files and effect measures to validated studies. Nothing here imports JAX."""
