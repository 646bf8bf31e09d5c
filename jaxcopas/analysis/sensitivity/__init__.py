"""How θ and its interval move with what is assumed about selection."""
