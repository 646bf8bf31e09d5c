"""`interval`: the profile-likelihood interval as a pure, differentiable function.

The ends are first located without derivatives, by the steps that `confint` takes. Each is then a
root of ℓ_profile(end) = ℓ_max − cut²/2, and the implicit function theorem says how it moves.
"""
