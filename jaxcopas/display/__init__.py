"""How results read in a terminal and in a notebook. No statistics, and no JAX."""
