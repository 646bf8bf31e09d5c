"""Search with a few standard errors in place of all, where q is costly, and finish with them all.

Without moderators, q depends on a study only through its standard error. So the runs from the
starts give each study the q of a group of like studies. The minima that they find are only starts
for the exact likelihood, from which every result comes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcopas.likelihood.special import log
from jaxcopas.optimize.multistart import Starts
from jaxcopas.optimize.newton import CONVERGED, Minimum
from jaxcopas.runtime.trees import choose

# q is worked out for this many standard errors at a time.
TILE = 16
# Groups would save little for narrower data sets.
LEAST_WIDTH = 4 * TILE
# Minima that the groups put this far behind the best are still finished.
MARGIN = 1.0
# Runs that end this close in every variable have found the same minimum.
_SAME = 1e-4


class Nodes(NamedTuple):
    """The standard errors at which q is worked out, and the place among them of each study's."""

    se: Array
    place: Array


def _group_count(width: int) -> int:
    return TILE * -(-width // 128)


def _grouped(se: Array, mask: Array) -> Nodes:
    """The geometric mean of each group. Groups are narrow both in log se and in its rank."""
    count, logs = _group_count(len(se)), log(se)
    ranks = jnp.searchsorted(jnp.sort(jnp.where(mask, se, jnp.inf)), se)
    along = (ranks / mask.sum() + (logs - logs.min()) / (jnp.ptp(logs) + 1e-9)) / 2
    place = (count * along).astype(int).clip(0, count - 1)
    sums, sizes = (jnp.zeros_like(se).at[place].add(mask * each) for each in (logs, 1.0))
    return Nodes(jnp.where(sizes > 0, jnp.exp(sums / jnp.maximum(sizes, 1)), se), place)


def _distinct_minima(found: Minimum[Array], slack: Array) -> Array:
    """Which of one problem's runs to finish: the best at each minimum that could matter."""
    x, value, index = found.x, found.value, jnp.arange(len(found.value))
    counts = (found.error <= CONVERGED) | (index == value.argmin())
    counts &= jnp.isfinite(value) & (value <= value.min() + slack + MARGIN)
    is_near = (jnp.abs(x - x[:, None]) < _SAME).all(axis=-1)
    is_ahead = (value < value[:, None]) | ((value == value[:, None]) & (index < index[:, None]))
    return counts & ~(counts & is_near & is_ahead).any(axis=1)


def _is_borne_out(rough: Minimum[Array], finished: Minimum[Array], were_finished: Array) -> Array:
    """Whether a problem's best run converged, and its groups were nearly right at each minimum."""
    moves = jnp.where(were_finished, jnp.abs(finished.value - rough.value), 0)
    return (finished.error[finished.value.argmin()] <= CONVERGED) & (moves < MARGIN / 2).all()


def by_groups_first(
    run: Callable[[Starts, Nodes, Array], Minimum[Array]],
    starts: Starts,
    se: Array,
    mask: Array,
    may_group: Array,
    slack: Array,
) -> Minimum[Array]:
    """The exact minima of a block of problems, where ``run(starts, nodes, node_count)`` searches.

    A problem is searched exactly from all its starts unless `may_group`, or if its groups mislead.
    """
    width = se.shape[1]
    groups = jax.vmap(_grouped)(se, mask)
    every = Nodes(se, jnp.broadcast_to(jnp.arange(width), se.shape))

    # XLA would compile the search again for each call, so the three passes are one loop.
    def one_pass(number: Array, state: tuple[Starts, Minimum[Array]]) -> tuple[Starts, Minimum]:
        (due, before), is_rough = state, number == 0
        nodes = choose(is_rough, groups, every)
        found = run(due, nodes, jnp.where(is_rough, _group_count(width), width))

        minima = jax.vmap(_distinct_minima)(found, slack)
        finishing = starts._replace(x=found.x, wanted=minima, leads=minima)
        is_done = jax.vmap(_is_borne_out)(before, found, due.wanted)
        afresh = starts._replace(wanted=starts.wanted & ~is_done[:, None])

        kept = choose(due.wanted.any(axis=1), found, before)
        return choose(is_rough, finishing, afresh), kept._replace(steps=before.steps + found.steps)

    # The aux of ℓ's loss is three numbers.
    unknown = jnp.full(starts.wanted.shape, jnp.inf)
    aux = jnp.zeros((*unknown.shape, 3))
    nothing = Minimum(starts.x, unknown, unknown, jnp.zeros_like(unknown), aux)
    first = starts._replace(wanted=starts.wanted & may_group[:, None])
    return lax.fori_loop(0, 3, one_pass, (first, nothing))[1]
