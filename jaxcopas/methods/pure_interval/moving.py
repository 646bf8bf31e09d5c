"""The derivatives of an interval's ends, by the implicit function theorem."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcopas.inference.intervals import (
    choose,
    height_at,
)
from jaxcopas.methods.pure_interval.locating import Located
from jaxcopas.methods.pure_interval.profile import OWN, TracedProfile, best_peaks, entry
from jaxcopas.solve.step import CONVERGED

# An end whose √deviance is further than this from the cut lies at a jump, and is no root.
_OFF_THE_CUT = 1e-3


def moving(profile: TracedProfile, located: Located) -> Array:
    """The located ends, differentiable in the problem and the penalty."""
    maxima, likelihood, ends, at_ends, _ = located
    smoothed = jax.jit(jax.vmap(profile.question.recipe.search(profile.penalty).smoothed))
    values, at_limit = located.values, ends.walk.at_limit

    # The maximum that each end is measured from, and last the fit's own, which sets the cuts.
    wanted = jnp.append(likelihood, OWN)
    tops = smoothed(profile.problems(wanted), entry(maxima, wanted))
    cuts = profile.cuts(entry(tops, -1))[likelihood, np.arange(2)]
    extent = profile.extent()
    estimates = extent.values(tops.parameters)
    limits = jnp.stack([extent.limits(estimates[side, None])[side, 0] for side in range(2)])

    # At a limit ℓ need have no derivative, so there the maximum stands in for the peak at the end.
    climbs = choose(at_limit, entry(maxima, likelihood), at_ends)
    peak = best_peaks(climbs)
    is_root = abs(height_at(peak.loglik, ends.top, ends.cut)) < _OFF_THE_CUT
    is_root &= (peak.error <= CONVERGED) & (tops.error[:2] <= CONVERGED)
    # Where there is no derivative, every input must get NaN, even one that ℓ does not read.
    inputs = jax.tree.leaves((profile.problem, profile.penalty))
    undefined = jnp.where(~jnp.isnan(values) & (at_limit | is_root), 0, jnp.nan)
    undefined *= sum(each.sum() for each in inputs if jnp.issubdtype(each.dtype, jnp.floating))

    def equation(values: Array) -> Array:
        held = profile.problems(likelihood, jnp.where(at_limit, jnp.nan, values))
        above_cut = smoothed(held, climbs).loglik - (tops.loglik[:2] - cuts**2 / 2)
        return jnp.where(at_limit, values - limits, above_cut) + undefined

    return lax.custom_root(
        equation, values, lambda _, found: found, lambda slope, b: b / slope(jnp.ones(2))
    )
