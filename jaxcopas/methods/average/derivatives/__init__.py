"""How the posterior means move with the studies and the priors' scales."""
