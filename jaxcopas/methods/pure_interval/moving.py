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


def moving(profile: TracedProfile, located: Located) -> tuple[Array, Array]:
    """The located ends, differentiable in the problem and the penalty, and which are not."""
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

    peak = best_peaks(at_ends)
    is_root = abs(height_at(peak.loglik, ends.top, ends.cut)) < _OFF_THE_CUT
    is_root &= (peak.error <= CONVERGED) & (tops.error[:2] <= CONVERGED)
    undefined = jnp.isnan(values) | ~(at_limit | is_root)
    # Where ℓ need have no derivative, the maximum stands in for the peak at the end.
    idle = at_limit | undefined
    climbs = choose(idle, entry(maxima, likelihood), at_ends)

    def equation(values: Array) -> Array:
        held = profile.problems(likelihood, jnp.where(idle, jnp.nan, values))
        above_cut = smoothed(held, climbs).loglik - (tops.loglik[:2] - cuts**2 / 2)
        return jnp.where(idle, values - limits, above_cut)

    root = lax.custom_root(
        equation, values, lambda _, found: found, lambda slope, b: b / slope(jnp.ones(2))
    )
    return root, undefined
