"""The program that turns proposals into weighted draws, for all the mechanisms of an average.

A job is `JOB_POINTS` points of one proposal, and the jobs of a tile share their mechanism. What the
mechanisms have in common is traced once, with their coordinates padded to one number.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Generic, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcopas.likelihood.elementary import log, values_only
from jaxcopas.likelihood.normal import LOG_SQRT_2PI, ndtr, ndtri
from jaxcopas.likelihood.parameters import Component
from jaxcopas.methods.average.density.coordinates import shared_parameters, to_uniform
from jaxcopas.methods.average.density.likelihood import Points, selection
from jaxcopas.methods.average.density.patterns import JOB_POINTS, LOG_PROPOSAL, NOISE
from jaxcopas.methods.average.density.records import as_fields
from jaxcopas.methods.average.density.table import Column, Table
from jaxcopas.methods.average.density.weighing import Weighed, weighed
from jaxcopas.methods.average.mechanisms import Mechanism
from jaxcopas.models.prior import Backdrop
from jaxcopas.runtime.programs import Traced
from jaxcopas.solve.barriers import stored
from jaxcopas.solve.tiles import by_tiles


class Proposals(NamedTuple, Generic[Column]):
    """Each puts a pattern's points at `centre` + `root` · point, for one `mechanism` by its index.

    It is for the data set `row`, with its effects times `sign`, and θ = 0 if `null`. In the first
    coordinate, a distance d from `peak` toward `stretch` stands for d + stretch² · d³/3.
    """

    mechanism: Column
    row: Column
    sign: Column
    null: Column
    centre: Column
    root: Column
    peak: Column
    stretch: Column


# For each job, which of a page's runs of points it takes, or −1 in the padding of a block; and its
# proposal, as a row of a matrix.
Jobs: TypeAlias = tuple[Column, Column]


class Values(NamedTuple, Generic[Column]):
    """By job and point, with the `coefficients` and the `rows` of a summary on an axis between.

    `log_density` is that of prior times likelihood. `missing` and `missing_variance` are the
    moments of the number of missing studies, of which `rows` has a draw.
    """

    log_density: Column
    missing: Column
    missing_variance: Column
    coefficients: Column
    rows: Column
    weighed: Weighed[Column]


@dataclass(frozen=True, eq=False)
class _Settings:
    """Hashed by identity, as hashing every mechanism would slow each call."""

    mechanisms: tuple[Mechanism, ...]
    tile: int


def true_effects(components: Sequence[Component[Array]], noise: Array) -> Array:
    """Normal `noise` chooses a component, and where it falls within that one's share, a value."""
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
    mechanism.model.require_unchanged()
    sets, prior = at.sets, mechanism.prior
    unit = sets.unit if mechanism.model.has_user_code or table.sampling is not None else 1
    backdrop = Backdrop(sets.least_se * unit, sets.most_se * unit, at.coefficients[0], at.tau2)
    own = stored(prior.parameters(uniform[: prior.size], backdrop))
    loglik, missing, variance = selection(mechanism, own, unit, at, table)
    log_prior = prior.log_plausibility(own, backdrop) - prior.size * LOG_SQRT_2PI
    components = mechanism.components(own)
    return [log_prior + sets.power * loglik, missing, variance, true_effects(components, noise)]


def _log_normal_draw(mean: Array, variance: Array, noise: Array) -> Array:
    """Given the parameters, the number missing is taken as log-normal with its own moments."""
    spread = log(1 + jnp.maximum(variance, 0) / jnp.maximum(mean, 1e-9) ** 2)
    return mean * jnp.exp(jnp.sqrt(spread) * noise - spread / 2)


def _placed(given: Proposals[Array], pattern: Sequence[Array]) -> Array:
    """By coordinate, job and point."""
    centre, root = stored((given.centre.T[..., None], given.root.T[..., None]))
    return stored(sum((column * pattern[k] for k, column in enumerate(root)), centre))


def _rows(at: Points, tau: Array, missing: Array, standardised: Array) -> list[Array]:
    """Those of a summary, with the studies' own sign. Clusters widen them about 0."""
    sets, coefficients = at.sets, list(enumerate(at.coefficients))
    contrasts = [
        at.sign * sets.widen[..., k] * sum(sets.contrasts[..., k, j] * c for j, c in coefficients)
        for k in range(sets.widen.shape[-1])
    ]
    return [missing, contrasts[0] + at.sign * tau * standardised, tau, *contrasts]


def _of_tile(
    mechanisms: tuple[Mechanism, ...], table: Table, page: Array, part: Array, proposals: Array
) -> tuple[Array, Array]:
    width, columns = page.shape[2] // JOB_POINTS - 2, 1 + len(table.moderators)
    given = Proposals(
        *stored(as_fields(proposals, [(), (), (), (), (width,), (width, width), (), ()]))
    )
    index, row, sign = given.mechanism.astype(int), given.row.astype(int), given.sign[:, None]
    sets = stored(jax.tree.map(lambda values: values[row][:, None], table.sets))
    pattern = jnp.hsplit(stored(page[index, part]), width + 2)
    points = _placed(given, pattern)
    distance = points[0] - given.peak[:, None]
    stretched = jnp.maximum(given.stretch[:, None] * distance, 0) ** 2
    shared = [points[0] + distance * stretched / 3, *points[1 : columns + 1]]
    coefficients, tau, log_prior = stored(
        shared_parameters(shared, sign, given.null[:, None] > 0, sets)
    )
    normals, noise = points[columns + 1 :], pattern[NOISE]

    branches = [partial(_of_mechanism, mechanism, table) for mechanism in mechanisms]
    at = Points(coefficients, tau * tau, sign, row, sets)
    log_density, missing, variance, standardised = lax.switch(
        index[0], branches, at, to_uniform(normals), noise
    )
    log_density += log_prior + log(1 + stretched) - 0.5 * sum(x * x for x in normals)
    missing = jnp.maximum(missing, 0)
    rows = _rows(at, tau, _log_normal_draw(missing, variance, noise), standardised)
    log_density, missing, rows = stored((log_density, missing, rows))
    log_ratio, stacked = log_density - pattern[LOG_PROPOSAL], stored(jnp.stack(rows, axis=1))
    weights, sums = weighed(log_ratio, missing, stacked, sets.origin[:, 0])
    by_point = weights, log_density, missing, variance, *coefficients, *rows
    # XLA vectorises the copy of a long row, but not that of a short one.
    return stored((jnp.hstack(by_point), sums))


def unstacked(found: tuple[Array, Array], columns: int) -> Values[np.ndarray]:
    """The results of `posterior` by name, for so many coefficients."""
    by_point, sums = map(np.asarray, found)
    by_point = by_point.reshape(len(sums), -1, JOB_POINTS)
    return Values(
        log_density=by_point[:, 1],
        missing=by_point[:, 2],
        missing_variance=by_point[:, 3],
        coefficients=by_point[:, 4 : 4 + columns],
        rows=by_point[:, 4 + columns :],
        weighed=Weighed(by_point[:, 0], sums),
    )


def posterior(
    settings: _Settings, jobs: Jobs[Array], shared: tuple[Table, Array]
) -> tuple[Array, Array]:
    of_tile = partial(_of_tile, settings.mechanisms, *shared)
    with values_only():
        return by_tiles(of_tile, (jobs[0] >= 0).sum(), settings.tile, *jobs)


@lru_cache(maxsize=64)
def traced(mechanisms: tuple[Mechanism, ...], tile: int) -> Traced[tuple[Array, Array]]:
    each = [mechanism.model.fingerprint for mechanism in mechanisms]
    fingerprint = None if None in each else repr(each)
    regroup = not any(mechanism.model.has_user_code for mechanism in mechanisms)
    return Traced(posterior, _Settings(mechanisms, tile), fingerprint=fingerprint, regroup=regroup)
