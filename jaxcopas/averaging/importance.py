"""The posterior of a block of data sets, by adaptive importance sampling at quasi-random points.

Each round evaluates the density of the submodels that ask for it. The first rounds look for modes.
The later ones draw afresh from refitted proposals, with more draws wherever they would change the
answer. Both kinds share one loop, since XLA would compile every mechanism again for a second.
"""

from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcopas.averaging import proposals
from jaxcopas.averaging.data_set import EFFECT, DataSet, Given, prepared
from jaxcopas.averaging.density import prior_mass
from jaxcopas.averaging.points import CHUNK
from jaxcopas.averaging.proposals import ModeSearch, Proposal
from jaxcopas.averaging.quantiles import BINS, PROBABILITIES, Grid, Quantiles, quantiles
from jaxcopas.averaging.rounds import (
    AIM,
    Estimates,
    estimates,
    first_sampler,
    in_sds,
    next_round,
    tolerance,
    unstretched,
)
from jaxcopas.averaging.submodels import Submodels, Weights
from jaxcopas.averaging.tally import Request, Sampler, Tally, evaluate, stencil_chunks
from jaxcopas.likelihood.special import LOG_SQRT_2PI, values_only
from jaxcopas.runtime.device import has_wide_blocks
from jaxcopas.runtime.trees import choose

Tree = TypeVar("Tree")

# A data set is flagged if an error is over this multiple of the aim.
_DOUBTFUL = 1.5
# If heterogeneity leaves the effect's error this many times its prior's scale, the posterior is a
# spike on a wide base, and the draws can miss either without showing it.
_FAR_WIDER = 3.0


def block_size(width: int) -> int:
    """How many data sets of this padded width to integrate together."""
    return max(min(2**21 // width, 1024) if has_wide_blocks() else min(2**15 // width, 32), 1)


class Integral(NamedTuple):
    """The posterior of one data set, or of a block. It is NaN if the data set is unusable.

    Attributes
    ----------
    mean, sd, quantiles
        By quantity. The last are at `PROBABILITIES`, and only for the group that was asked for.
    error, doubtful
        For that group: the larger standard error of the interval's ends, in SDs, and whether the
        integration fell short.
    log_evidence, prior_mass
        By submodel: the log marginal likelihood, and the mass that a cut has left of the prior.
    params
        By mechanism, the means of its free parameters. They are NaN if its weight is negligible.
    is_undefined
        By submodel, whether its density was NaN somewhere.
    unit
        The geometric mean of the standard errors.
    proposal
        By submodel, fitted to its last draws.
    """

    mean: Array
    sd: Array
    quantiles: Array
    error: Array
    doubtful: Array
    log_evidence: Array
    prior_mass: Array
    params: Array
    is_undefined: Array
    unit: Array
    proposal: Proposal


def prior_masses(submodels: Submodels, weights: Weights[Array], data: DataSet) -> Array:
    """`prior_mass` of each submodel."""
    signs, masses = proposals.signs(submodels, data), []
    for index, mechanism in enumerate(submodels.mechanisms):
        # The entries that only look for other modes repeat the one before.
        own = np.flatnonzero((submodels.mechanism == index) & (submodels.start == 0))
        found = jax.vmap(partial(prior_mass, mechanism, data))(
            signs[own], jnp.asarray(weights.null)[own]
        )
        masses.append(found.repeat(1 + len(mechanism.prior.far_modes)))
    return jnp.concatenate(masses)


def _integral(
    submodels: Submodels,
    request: Request,
    data: DataSet,
    sampler: Sampler,
    tally: Tally,
    found: Estimates,
    ends: Quantiles,
) -> Integral:
    weights, error = request.weights, in_sds(ends.error, found).max(axis=1)
    is_spiked = jnp.sqrt(data.tau2 / data.n) > _FAR_WIDER * data.scales[0] * data.unit
    is_unfinished = ((found.weight > 0) & ~sampler.is_binned).any()
    is_accurate = error <= _DOUBTFUL * jnp.maximum(tolerance(request), AIM)
    of_mechanism = np.arange(len(submodels.mechanisms))[:, None] == submodels.mechanism
    shares = of_mechanism * found.weight
    params = shares @ jnp.where(found.weight[:, None] > 0, found.params, 0)
    has_user_code = np.array([each.model.has_user_code for each in submodels.mechanisms])
    is_undefined = has_user_code[submodels.mechanism] & (tally.top[:, 1] > 0)
    is_usable = data.is_usable & jnp.isfinite(found.weight).all() & ~is_undefined.any()
    log_evidence = found.log_evidence - data.power * data.n * LOG_SQRT_2PI
    log_evidence = jnp.where(weights.direction > 0, log_evidence, -jnp.inf)

    def if_usable(values: Array) -> Array:
        return jnp.where(is_usable, values, jnp.nan)

    return Integral(
        mean=if_usable(found.mixed(unstretched(weights, data, sampler, found))),
        sd=if_usable(found.sd),
        quantiles=if_usable(ends.table),
        error=if_usable(error),
        doubtful=data.is_usable & (~is_accurate | is_spiked | is_unfinished | ~is_usable),
        log_evidence=if_usable(log_evidence),
        prior_mass=if_usable(prior_masses(submodels, weights, data)),
        params=if_usable(params / shares.sum(axis=1, keepdims=True)),
        is_undefined=is_undefined,
        unit=if_usable(data.unit),
        proposal=sampler.proposal,
    )


class _State(NamedTuple):
    search: ModeSearch
    is_searching: Array
    sampler: Sampler
    found: Estimates
    ends: Quantiles


@values_only()
def integrate(submodels: Submodels, given: Given, request: Request) -> Integral:
    """For a block of data sets. No result depends on the other data sets."""
    weights, size = request.weights, submodels.size
    block = jax.vmap(partial(prepared, interpolate=not submodels.has_user_code))(given)
    starts, sds = jax.vmap(partial(proposals.first_guesses, submodels, weights))(block)
    shape, quantities = starts.shape[:2], EFFECT + block.contrasts.shape[1]
    is_wanted = block.is_usable[:, None] & (weights.direction > 0)
    is_searched = is_wanted[:, np.arange(shape[1]) - submodels.start]
    chunks = len(stencil_chunks(size))
    # The histograms have the quantity first, and are not needed data set by data set.
    by_data_set = Tally._make([0, 0, 0, 0, None])

    def flat(values: Array) -> Array:
        return values.reshape(-1, *values.shape[2:])

    def by_submodel(tree: Tree) -> Tree:
        return jax.tree.map(lambda values: values.reshape(*shape, *values.shape[1:]), tree)

    def for_search(search: ModeSearch) -> tuple[Array, Sampler]:
        """The stencils that are wanted or, once every search has ended, the first draws."""
        is_running = by_submodel(search.is_running) & is_searched
        modes = by_submodel(search.results(flat(sds)))
        first = jax.vmap(partial(first_sampler, submodels))(block, is_wanted, modes)
        wanted = is_running * chunks * CHUNK
        stencils = first._replace(proposal=by_submodel(search.stencils), wanted=wanted)
        return is_running.any(), choose(is_running.any(), stencils, first)

    def after_stencils(state: _State, tally: Tally) -> _State:
        heights = flat(tally.heights).reshape(len(flat(starts)), -1)
        search = state.search.advanced(heights, jnp.tile(weights.used, (shape[0], 1)))
        return _State(search, *for_search(search), state.found, state.ends)

    def after_draws(state: _State, tally: Tally) -> _State:
        sampler = state.sampler
        found = jax.vmap(partial(estimates, weights), (0, 0, by_data_set))(block, sampler, tally)
        factors = jnp.where(found.weight > 0, found.weight / found.total, 0)

        def of_quantity(k: Array, ends: Quantiles) -> Quantiles:
            grid = Grid(*(each[:, k] for each in sampler.grid))
            histograms = tally.histograms[k].swapaxes(2, 3)
            new = jax.vmap(quantiles)(grid, histograms, factors, found.weight**2 / found.effective)
            return jax.tree.map(lambda whole, one: whole.at[:, k].set(one), ends, new)

        ends = lax.fori_loop(*request.group(quantities), of_quantity, state.ends)
        planned = jax.vmap(partial(next_round, request), (0, 0, by_data_set, 0, 0))
        sampler = planned(block, sampler, tally, found, ends)
        return state._replace(sampler=sampler, found=found, ends=ends)

    def one_round(both: tuple[_State, Tally]) -> tuple[_State, Tally]:
        state, tally = both
        tally = evaluate(submodels, request, block, state.sampler, state.is_searching, tally)
        return lax.cond(state.is_searching, after_stencils, after_draws, state, tally), tally

    def zeros(*sizes: int) -> Array:
        return jnp.zeros((*shape, *sizes))

    tally = Tally(
        heights=zeros(chunks, CHUNK),
        moments=zeros(1 + size, 1 + size),
        sums=zeros(2 + 2 * quantities + submodels.most_params),
        top=zeros(2) - jnp.inf,
        histograms=jnp.zeros((quantities, *shape, BINS, 2)),
    )
    search = ModeSearch.starting(flat(starts), flat(sds))
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(for_search, search)[1])
    sampler = blank._replace(
        proposal=by_submodel(search.stencils), wanted=is_searched * chunks * CHUNK
    )
    found = Estimates._make(
        [*[zeros()] * 4, *[zeros(quantities)] * 2, zeros(), zeros(submodels.most_params)]
    )
    sizes = PROBABILITIES.shape, (2,), (shape[1], 2)
    ends = Quantiles._make(jnp.zeros((shape[0], quantities, *each)) for each in sizes)
    first = _State(search, jnp.array(True), sampler, found, ends), tally
    state, tally = lax.while_loop(lambda both: both[0].sampler.wanted.any(), one_round, first)
    finished = jax.vmap(partial(_integral, submodels, request), (0, 0, by_data_set, 0, 0))
    return finished(block, state.sampler, tally, state.found, state.ends)
