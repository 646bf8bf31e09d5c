"""The Bayesian average over selection models, integrated without MCMC."""
