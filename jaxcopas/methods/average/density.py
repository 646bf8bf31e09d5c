"""The program that turns proposals into weighted draws, for all the mechanisms of an average.

A job is `JOB_POINTS` points of one proposal, and the jobs of a tile share their mechanism. What the
mechanisms have in common is traced once, with their coordinates padded to one number.
"""

from collections.abc import Sequence
from functools import partial
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcopas.likelihood.elementary import apart, log
from jaxcopas.likelihood.normal import LOG_SQRT_2PI, ndtr, ndtri
from jaxcopas.likelihood.parameters import Component
from jaxcopas.methods.average.coordinates import shared_parameters, to_uniform
from jaxcopas.methods.average.likelihood import Points, selection
from jaxcopas.methods.average.mechanisms import Mechanism
from jaxcopas.methods.average.patterns import LOG_PROPOSAL, NOISE
from jaxcopas.methods.average.table import Column, Table
from jaxcopas.methods.average.weighing import Weighed, weighed
from jaxcopas.models.prior import Backdrop
from jaxcopas.runtime.programs import Traced
from jaxcopas.solve.tiles import by_tiles


class Proposals(NamedTuple, Generic[Column]):
    """Each puts a pattern's points at `centre` + `root` · point, for one `mechanism` by its index.

    It is for the data set `row`, with its effects times `sign`, and θ = 0 if `null`. In the first
    coordinate, a distance d from `peak` in the direction of `stretch` stands for d + d³ · stretch²/3.
    """

    mechanism: Column
    row: Column
    sign: Column
    null: Column
    centre: Column
    root: Column
    peak: Column
    stretch: Column


class Jobs(NamedTuple, Generic[Column]):
    """`part` says which of a page's runs of points each job takes. Padding is not `real`."""

    proposals: Proposals[Column]
    part: Column
    real: Column


class Values(NamedTuple, Generic[Column]):
    """By job and point, with the `coefficients` and the `rows` of a summary on an axis between.

    `log_density` is that of prior times likelihood. `missing` and `missing_variance` are the moments
    of the number of missing studies, of which `rows` has a draw.
    """

    log_density: Column
    coefficients: Column
    missing: Column
    missing_variance: Column
    rows: Column
    weighed: Weighed[Column]


def true_effects(components: Sequence[Component[Array]], noise: Array) -> Array:
    """Standard normal `noise` chooses a normal, and where it falls within that one's share, a value."""
    if len(components) == 1:
        return noise
    place, chosen = ndtr(noise), [jnp.zeros_like(noise)] * 3
    for share, shift, part in components:
        own = place / share, shift, part
        chosen = [jnp.where(place >= 0, *pair) for pair in zip(own, chosen, strict=True)]
        place -= share
    within, shift, part = chosen
    return shift + jnp.sqrt(part) * ndtri(within.clip(1e-12, 1 - 1e-12))


def _of_mechanism(
    mechanism: Mechanism, table: Table, at: Points, uniform: Array, noise: Array
) -> list[Array]:
    """Its factor in the log density, the moments of the number missing, and true effects."""
    sets, prior = at.sets, mechanism.prior
    unit = sets.unit if mechanism.model.has_user_code or table.sampling is not None else 1
    backdrop = Backdrop(sets.least_se * unit, sets.most_se * unit, at.coefficients[0], at.tau2)
    own = apart(prior.parameters(uniform[: prior.size], backdrop))
    loglik, missing, variance = selection(mechanism, own, unit, at, table)
    log_prior = prior.log_plausibility(own, backdrop) - prior.size * LOG_SQRT_2PI
    components = mechanism.model.components(own)
    return [log_prior + sets.power * loglik, missing, variance, true_effects(components, noise)]


def _log_normal_draw(mean: Array, variance: Array, noise: Array) -> Array:
    spread = log(1 + jnp.maximum(variance, 0) / jnp.maximum(mean, 1e-9) ** 2)
    return mean * jnp.exp(jnp.sqrt(spread) * noise - spread / 2)


def _of_tile(
    mechanisms: tuple[Mechanism, ...], table: Table, page: Array, jobs: Jobs[Array]
) -> Values[Array]:
    jobs = apart(jobs)
    given, columns = jobs.proposals, 1 + len(table.moderators)
    sets = jax.tree.map(lambda values: values[given.row][:, None], table.sets)
    pattern, sign = page[given.mechanism, jobs.part].swapaxes(0, 1), given.sign[:, None]
    sets, pattern = apart((sets, pattern))
    centre, root = apart((given.centre.T[..., None], given.root.T[..., None]))
    points = apart(sum((a * pattern[k] for k, a in enumerate(root)), centre))
    distance = points[0] - given.peak[:, None]
    stretched = jnp.maximum(given.stretch[:, None] * distance, 0) ** 2
    shared = [points[0] + distance * stretched / 3, *points[1 : columns + 1]]
    coefficients, tau, log_prior = apart(shared_parameters(shared, sign, given.null[:, None], sets))
    normals, noise = points[columns + 1 :], pattern[NOISE]

    branches = [partial(_of_mechanism, mechanism, table) for mechanism in mechanisms]
    at = Points(coefficients, tau * tau, sign, given.row, sets)
    log_density, missing, variance, standardised = lax.switch(
        given.mechanism[0], branches, at, to_uniform(normals), noise
    )
    log_density += log_prior + log(1 + stretched) - 0.5 * sum(x * x for x in normals)
    missing = jnp.maximum(missing, 0)
    contrasts = [
        sets.widen[..., k] * sum(sets.contrasts[..., k, j] * c for j, c in enumerate(coefficients))
        for k in range(sets.widen.shape[-1])
    ]
    # Given the parameters, the number missing is taken as log-normal with its own moments.
    rows = [
        _log_normal_draw(missing, variance, noise),
        sign * (contrasts[0] + tau * standardised),
        tau,
        *(sign * contrast for contrast in contrasts),
    ]
    log_density, missing, rows = apart((log_density, missing, rows))
    stacked = apart(jnp.stack(rows, axis=1))
    values = Values(
        log_density=log_density,
        coefficients=jnp.stack(coefficients, axis=1),
        missing=missing,
        missing_variance=variance,
        rows=stacked,
        weighed=weighed(log_density - pattern[LOG_PROPOSAL], missing, stacked, sets.origin[:, 0]),
    )
    return apart(values)


def posterior(
    settings: tuple[tuple[Mechanism, ...], int], jobs: Jobs[Array], shared: tuple[Table, Array]
) -> Values[Array]:
    mechanisms, tile = settings
    return by_tiles(partial(_of_tile, mechanisms, *shared), jobs.real.sum(), tile, jobs)


def traced(mechanisms: tuple[Mechanism, ...], tile: int) -> Traced[Values[Array]]:
    each = [mechanism.model.fingerprint for mechanism in mechanisms]
    return Traced(posterior, (mechanisms, tile), fingerprint=None if None in each else repr(each))
