"""A Bayesian average over mechanisms of selection, integrated without MCMC."""
