"""Between rounds of importance sampling: the estimates so far, and where more draws should go."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopas.averaging import proposals
from jaxcopas.averaging.data_set import EFFECT, MISSING, TAU, DataSet
from jaxcopas.averaging.points import CHUNK
from jaxcopas.averaging.quantiles import TAIL, Grid, Quantiles
from jaxcopas.averaging.submodels import Submodels, Weights
from jaxcopas.averaging.tally import (
    Request,
    Sampler,
    Tally,
    stretch_factors,
)
from jaxcopas.data.results import DRAWS
from jaxcopas.likelihood.special import log
from jaxcopas.runtime.trees import choose

# A submodel with less posterior probability than this is left out.
NEGLIGIBLE = 1e-6
_PILOT_DRAWS, _REPAIR_DRAWS, _LONG_TAIL_DRAWS = 64, 128, 4096
# A proposal fits poorly if its effective draws are under this share of its draws.
_POOR_FIT = 0.2
_MOST_ROUNDS, _MOST_GROWTH, _MOST_DRAWS = 5, 8, 64
# The error of an interval's end, in posterior SDs, that the default draws aim at, and the multiple
# of that aim at which drawing stops.
AIM, _ENOUGH = 0.1, 1.2
# Weights further than this from the expected ones, in their logarithm, could overflow.
_WIDEST_RANGE = 250.0


class Estimates(NamedTuple):
    """From one data set's tally, by submodel.

    Attributes
    ----------
    log_evidence, weight
        Its log marginal likelihood and its posterior probability, which is 0 if negligible.
    total, effective
        The sum of its draws' weights, and their effective number.
    mean, variance
        Of each quantity, as clusters have stretched it.
    missing, params
        The means of N − n and of the mechanism's parameters.
    """

    log_evidence: Array
    weight: Array
    total: Array
    effective: Array
    mean: Array
    variance: Array
    missing: Array
    params: Array

    def mixed(self, values: Array) -> Array:
        """The mean over submodels. One without weight may have no value."""
        return self.weight @ jnp.where(self.weight[:, None] > 0, values, 0)

    @property
    def sd(self) -> Array:
        return jnp.sqrt(self.mixed(self.variance + (self.mean - self.mixed(self.mean)) ** 2))


def estimates(weights: Weights[Array], data: DataSet, sampler: Sampler, tally: Tally) -> Estimates:
    total, top, size = tally.moments[:, 0, 0], tally.top[:, 0], len(sampler.pivot)
    means = tally.sums / jnp.where(total > 0, total, 1)[:, None]
    squares, missing, gap, square, params = jnp.split(means, np.cumsum([1, 1, size, size]), axis=1)
    # Out of range the weights were clipped, and one draw says more than their sum.
    in_range = jnp.abs(top) < _WIDEST_RANGE
    log_evidence = sampler.reference + jnp.where(in_range, log(total / sampler.drawn), top)
    joint = jnp.where(weights.prior > 0, log_evidence + log(weights.prior), -jnp.inf)
    weight = jax.nn.softmax(joint)
    weight = jnp.where(weight < NEGLIGIBLE, 0, weight)
    return Estimates(
        log_evidence=log_evidence,
        weight=weight / weight.sum(),
        total=total,
        effective=jnp.where(in_range, total / squares[:, 0], 1),
        mean=data.uncorrected() + gap,
        # Of a quantity that is fixed, such as an effect of 0, the difference is only rounding.
        variance=jnp.where(square - gap**2 > 1e-10 * square, square - gap**2, 0),
        missing=missing[:, 0],
        params=params,
    )


def unstretched(
    weights: Weights[Array], data: DataSet, sampler: Sampler, found: Estimates
) -> Array:
    """Each submodel's means, before clusters stretched the draws about the pivot."""
    factors, pivot = jnp.stack(stretch_factors(data, weights.null), axis=1), sampler.pivot[EFFECT:]
    coefficients = pivot + (found.mean[:, EFFECT:] - pivot) / factors
    # A new study's true effect has the effect as its mean.
    return jnp.column_stack([found.missing, coefficients[:, 0], found.mean[:, TAU], coefficients])


def tolerance(request: Request) -> Array:
    return AIM * jnp.sqrt(DRAWS / request.draws)


def in_sds(errors: Array, found: Estimates) -> Array:
    """Errors by quantity and end. The SD of a quantity that is known is only rounding."""
    return errors / (found.sd + 1e-6 * jnp.abs(found.mixed(found.mean)) + 1e-200)[:, None]


def next_round(
    request: Request,
    data: DataSet,
    sampler: Sampler,
    tally: Tally,
    found: Estimates,
    ends: Quantiles,
) -> Sampler:
    """For one data set: refit the proposals just drawn from, and choose how many to draw next."""
    weights, count, was_drawn = request.weights, sampler.drawn, sampler.wanted > 0
    moments = tally.moments[:, :, 1:] / found.total[:, None, None]
    refitted = jax.vmap(proposals.refitted)(
        sampler.proposal, moments, found.effective, weights.used
    )
    is_possible = found.total > 0
    proposal = choose(was_drawn & is_possible, refitted, sampler.proposal)

    # Where a proposal fits badly, its submodel may weigh far more than it seems to.
    is_poor = (found.effective < _POOR_FIT * count) & (found.weight > 0)
    is_early = sampler.rounds == 0
    repairs = is_early & is_poor.any() & (sampler.repairs < _MOST_ROUNDS)

    # At first, enough for the means and some for each tail. A light one gets more than its share.
    by_weight = 3 * request.draws * found.weight**0.7 * count / found.effective
    # Then Neyman's allocation. The intercept asks for none, or a moderator's origin would matter.
    # The long upper tails of τ and N make the estimates of their errors less sure.
    aim = tolerance(request) * jnp.where(request.for_spreads, 0.75, 1)
    errors = in_sds(ends.error, found) * (np.arange(len(ends.error)) != EFFECT + 1)[:, None] / aim
    errors = jnp.nan_to_num(errors, posinf=_MOST_GROWTH)
    spreads = jnp.sqrt(ends.shares * count[:, None])
    needed = spreads * spreads.sum(axis=1, keepdims=True) * errors[:, None] ** 2
    by_error = needed.max(axis=(0, 2)) * (errors.max() > _ENOUGH)
    by_error = jnp.maximum(by_error, 2 * count * (is_poor & (found.weight > TAIL)))
    growth = jnp.nan_to_num(jnp.where(is_early, by_weight, by_error) / count)
    # Powers of 2 keep Sobol's points even. Only a count that is well short is doubled.
    doublings = (growth[:, None] >= 2 ** (np.arange(np.log2(_MOST_GROWTH)) + 0.25)).sum(axis=1)
    available = (len(request.points) - tally.heights.shape[1]) * CHUNK
    grown = jnp.minimum(count << doublings, available)
    grows = (grown > count) & (count < _MOST_DRAWS * jnp.maximum(request.draws, DRAWS))
    is_binned = (sampler.is_binned | was_drawn) & ~is_early
    wanted = jnp.where(grows, grown, count * (~is_binned & (found.weight > 0)))
    wanted = jnp.where(repairs, _REPAIR_DRAWS * is_poor, wanted) * (sampler.rounds < _MOST_ROUNDS)

    # The bins follow the heaviest submodel in which a quantity varies.
    heaviest = (found.weight[:, None] * (1e-9 + (found.variance > 0))).argmax(axis=0)
    centre, variance = (x[heaviest, np.arange(len(heaviest))] for x in (found.mean, found.variance))
    grid = sampler.grid._replace(centre=centre, sd=jnp.sqrt(variance))
    means = unstretched(weights, data, sampler, found)
    with_effect = found.weight * ~weights.null
    if_effect = found._replace(weight=with_effect / jnp.maximum(with_effect.sum(), 1e-300))
    pivot = found.mixed(means).at[EFFECT].set(if_effect.mixed(means)[EFFECT])
    grid, pivot = choose(is_early & ~repairs, (grid, pivot), (sampler.grid, sampler.pivot))
    return Sampler(
        proposal=proposal,
        reference=jnp.where(wanted > 0, found.log_evidence, sampler.reference),
        drawn=jnp.where(wanted > 0, wanted, count),
        wanted=wanted,
        is_binned=is_binned,
        grid=grid,
        pivot=pivot,
        repairs=sampler.repairs + repairs,
        rounds=sampler.rounds + ~repairs,
    )


def first_sampler(
    submodels: Submodels, data: DataSet, is_wanted: Array, modes: proposals.Mode
) -> Sampler:
    proposal, log_evidence = proposals.laplace(submodels, modes)
    count = is_wanted * jnp.where(proposal.stretch != 0, _LONG_TAIL_DRAWS, _PILOT_DRAWS)
    origin, quantity = data.uncorrected(), np.arange(len(data.uncorrected()))
    least = jnp.where((quantity == MISSING) | (quantity == TAU), 0, -jnp.inf)
    most = jnp.full_like(least, jnp.inf)
    if (known := data.unseen) is not None:
        least = least.at[MISSING].set(known.listed + known.least)
        most = most.at[MISSING].set(known.listed + known.most)
    return Sampler(
        proposal=proposal,
        reference=jnp.where(log_evidence > -1e300, log_evidence, 0),
        drawn=count,
        wanted=count,
        is_binned=jnp.zeros_like(is_wanted),
        grid=Grid(origin, jnp.ones_like(origin), least, most),
        pivot=origin,
        repairs=jnp.zeros((), int),
        rounds=jnp.zeros((), int),
    )
