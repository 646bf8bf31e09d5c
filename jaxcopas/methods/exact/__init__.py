"""The uncorrected random-effects fit of 2×2 tables by their exact likelihood, in NumPy."""
