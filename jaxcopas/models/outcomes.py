"""Any model's π and q for studies that have their own likelihood.

A jump in π acts on the test that the study reported. The smooth rest of π acts on the effect that
a normal study would have shown at the same quantile, so its mean is the model's usual q.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopas.likelihood.elementary import log
from jaxcopas.likelihood.loglik import Selection
from jaxcopas.likelihood.normal import ndtr
from jaxcopas.likelihood.outcomes import Outcome, Sampling
from jaxcopas.likelihood.parameters import Own

# Gauss–Hermite's three nodes and weights, for the mean of π over one discrete result.
_NODES, _WEIGHTS = np.array([-(3**0.5), 0, 3**0.5]), np.array([1, 4, 1]) / 6
# How far to each side of a jump π is read.
_BESIDE = 1e-9
_LEAST_CHANCE = 1e-100


def _of_one(
    model: Selection, jumps: Sequence[float], own: Own, outcome: Outcome
) -> tuple[Array, Array]:
    z, se, mean, tau2 = outcome.study.z, outcome.study.null_se, outcome.mean, outcome.tau2

    def chance(z: Array | np.ndarray) -> Array:
        return model.probability(own, z * se, se, mean, tau2)

    score, miss = outcome.score, model.miss(own, se, mean, tau2)
    as_normal = (mean + outcome.sd * (score.mean + jnp.sqrt(score.variance) * _NODES)) / se
    seen = chance(as_normal)
    if jumps:
        # Equal risks give z = 0 exactly, so there the rises up to the cut and after it both count.
        steps = [(cut, False, cut - _BESIDE, cut + _BESIDE * (cut != 0)) for cut in jumps]
        steps += [(cut, True, cut, _BESIDE) for cut in jumps if cut == 0]
        cuts, inclusive, before, after = np.array(steps).T
        rises, passed = chance(after) - chance(before), jnp.where(inclusive, z > cuts, z >= cuts)
        seen += (rises * passed).sum() - (rises * (as_normal[:, None] > cuts)).sum(axis=1)
        if_normal = ndtr((cuts * se - mean) / outcome.sd)
        miss += (rises * (outcome.below(cuts, inclusive > 0) - if_normal)).sum()
    return log(jnp.maximum((seen * _WEIGHTS).sum(), _LEAST_CHANCE)), miss


def chance_and_miss(
    model: Selection, jumps: Sequence[float], own: Own, outcome: Outcome
) -> tuple[Array, Array]:
    """log π and 1 − q. The model's formulas see one study and one set of parameters at a time."""
    arguments: tuple[list[Array], Sampling[Array], Array, Array]
    arguments = list(own), outcome.study, outcome.mean, outcome.tau2
    leaves, structure = jax.tree.flatten(arguments)

    def of_leaves(*values: Array) -> tuple[Array, Array]:
        parameters, study, mean, tau2 = jax.tree.unflatten(structure, values)
        return _of_one(model, jumps, parameters, study.given(mean, tau2))

    return jnp.vectorize(of_leaves)(*leaves)
