"""−ℓ with its gradient and Hessian for any model, N and α profiled out.

Only one study's term is differentiated automatically, in its mean, τ² and the model's parameters.
h1 + h3 and the wall depend on those through the chances of going unpublished, in closed form.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopas.likelihood.copas import StudyTerms
from jaxcopas.likelihood.marginal import Held, marginal
from jaxcopas.likelihood.outcomes import Sampling
from jaxcopas.likelihood.special import log
from jaxcopas.likelihood.studies import (
    end_to_end,
    log_density,
    log_miss,
    total,
    unpublished_studies,
)
from jaxcopas.models.base import Model
from jaxcopas.models.exempt import exempting
from jaxcopas.models.part import Scope
from jaxcopas.optimize.derivatives import Move, as_loss, second_order, substituted, summed
from jaxcopas.optimize.problem import Knowledge
from jaxcopas.optimize.starts import Attempt, Searches
from jaxcopas.optimize.variables import Frame, tau2_at, times
from jaxcopas.runtime.device import own_kernel

# Stands for −∞ where no weights can give a held α, so that a climb can find its way back.
INFEASIBLE = 1e9
_PULL_TO_ALPHA = 1e6
# Too small a share published is no edge of a box, so it is a wall: past Σ 1/q = n/min_probability,
# ℓ loses this times the squared logarithm of the excess, times n·min_probability if that is over 1.
# Selection gains at most n times that logarithm, so α falls short by at most 0.5/_STIFFNESS.
_STIFFNESS = 100.0
# Below this q, 1 − q has too few digits.
LEAST_CHANCE = 1e-9


class GeneralSetting(NamedTuple):
    """All that stays the same while one problem is solved. `y` and `se` are in the user's units."""

    frame: Frame
    y: Array
    se: Array
    scope: Scope
    held_counts: Held
    conditional: Array
    least_share: Array
    sampling: Sampling[Array] | None
    known: Knowledge[Array]


def apart(model: Model, x: Array) -> tuple[Array, Array, Array]:
    """The variables of θ and the slopes, that of τ, and the model's own."""
    tau = len(x) - len(model.names) - 1
    return x[:tau], x[tau], x[tau + 1 :]


class _OfMisses(NamedTuple):
    """The part of ℓ that is a function of the chances of going unpublished, with its derivatives.

    Its Hessian is diag(second), plus factor · outer(vector, vector) for each of `couplings`.
    """

    value: Array
    first: Array
    second: Array
    couplings: list[tuple[Array, Array]]
    feasible: Array
    kept: Array
    searches: Searches


def _of_misses(miss: Array, seen: Array, setting: GeneralSetting, one_pass: bool) -> _OfMisses:
    """h1 + h3 less the wall. Where a held α is out of reach, a slope toward it instead.

    The published studies come first among those `seen`, and only they bear on the wall.
    """
    n, held = setting.frame.n, setting.held_counts
    published = jnp.pad(setting.frame.mask, (0, len(seen) - len(setting.y)))
    part = marginal(miss, seen, held, setting.conditional, one_pass)
    stands_for = published / (1 - miss)
    count = stands_for.sum()
    excess = jnp.fmax(log(count / n * setting.least_share), 0)
    stiffness = jnp.where(excess > 0, _STIFFNESS * jnp.maximum(n * setting.least_share, 1), 0)
    push, bend = 2 * stiffness * excess / count, 2 * stiffness * (1 - excess) / count**2
    value = part.value - stiffness * excess**2

    feasible = part.feasible | jnp.logical_not(held.holds_alpha)
    gap = total(miss, published) / n - (1 - jnp.where(held.holds_alpha, held.alpha, 1))
    value = jnp.where(miss.max() < 1 - LEAST_CHANCE, value, -jnp.inf)
    rate = stands_for**2
    return _OfMisses(
        value=jnp.where(feasible, value, -INFEASIBLE - _PULL_TO_ALPHA * gap**2),
        first=jnp.where(feasible, part.first - push * rate, -2 * _PULL_TO_ALPHA * gap / n),
        second=jnp.where(feasible, part.first**2 - 2 * push * rate * stands_for, 0),
        couplings=[
            (jnp.where(feasible, part.coupling, 0), part.cross),
            (jnp.where(feasible, -bend, -2 * _PULL_TO_ALPHA / n**2), jnp.where(feasible, rate, 1)),
        ],
        feasible=feasible,
        kept=jnp.stack([excess, part.N, part.alpha]),
        searches=part.searches,
    )


def _each_study(
    model: Model, at: list[Array], setting: GeneralSetting, one_pass: bool
) -> list[StudyTerms]:
    """log π + log f2, and the chance of going unpublished.

    `at` is each study's shift of the mean and τ², in the frame's units, then the model's own.
    """
    frame = setting.frame
    assert frame.regression is not None

    def of_one(
        shift: Array,
        fitted: Array,
        exempt: Array | None,
        study: Sampling[Array] | None,
        y: Array,
        se: Array,
        *framed: Array,
    ) -> list[StudyTerms]:
        selection = exempting(model, exempt)

        def both(shift: Array, tau2: Array, *own: Array) -> tuple[Array, Array]:
            effects = fitted + frame.unit * shift, frame.unit**2 * tau2
            if study is not None:
                density, miss = selection.published(own, study, *effects)
                return density + log(frame.unit), miss
            log_chance = selection.log_probability(own, y, se, *effects)
            miss = selection.miss(own, se, *effects)
            return log_chance + log_density(shift, tau2, *framed), miss

        return second_order(both, [shift, *at[1:]], one_pass)

    studies = setting.known.exempt, setting.sampling, setting.y, setting.se, frame.y, frame.se
    terms = jax.vmap(of_one)(at[0], frame.regression.fitted, *studies)
    return terms if setting.sampling is None else own_kernel(terms)


def _each_unpublished(
    model: Model, at: list[Array], se: Array, frame: Frame, one_pass: bool
) -> list[StudyTerms]:
    """The like of `_each_study`. There are no moderators, so all have the first study's mean."""
    assert frame.regression is not None
    fitted = frame.regression.fitted[0]

    def of_one(se: Array) -> list[StudyTerms]:
        def both(shift: Array, tau2: Array, *own: Array) -> tuple[Array, Array]:
            miss = model.miss(own, se, fitted + frame.unit * shift, frame.unit**2 * tau2)
            return log_miss(miss), miss

        return second_order(both, [at[0][0], *at[1:]], one_pass)

    return jax.vmap(of_one)(se)


def objective(model: Model, x: Array, setting: GeneralSetting, one_pass: bool) -> Attempt:
    """−ℓ in standard units, its gradient and Hessian, and (how far it is past the wall, N, α).

    The first of those three is NaN where the model is. The searches for roots come beside them.
    """
    frame, regression = setting.frame, setting.frame.regression
    assert regression is not None
    x_mean, x_tau, x_own = apart(model, x)

    def parameters(*variables: Array) -> list[Array]:
        return list(model.from_variables(jnp.stack(variables), setting.scope))

    own = second_order(parameters, list(x_own)) if len(x_own) else []
    shift, tau2 = times(regression.basis, frame.theta_step * x_mean), tau2_at(x_tau, frame)
    at = [shift, tau2, *(each.value for each in own)]
    terms, seen, basis = _each_study(model, at, setting, one_pass), frame.mask, regression.basis
    if setting.known.unpublished_se is not None:
        se, real = unpublished_studies(setting.known.unpublished_se)
        more = _each_unpublished(model, at, jnp.where(real, se, setting.se[0]), frame, one_pass)
        terms, seen = end_to_end((terms, seen), (more, real))
        basis = jnp.broadcast_to(basis[0], (len(seen), 1))
    density, miss = terms
    if not model.selects:
        # Otherwise XLA would work through these zeros while it compiles, which takes a GPU long.
        miss = miss._replace(value=jax.lax.optimization_barrier(miss.value))
    rest = _of_misses(jnp.where(seen, miss.value, 0), seen, setting, one_pass)

    def joined(of_density: Array, of_miss: Array) -> Array:
        return jnp.where(rest.feasible, of_density, 0) + rest.first * of_miss

    study = jax.tree.map(joined, density, miss)._replace(value=density.value)
    for i, row in enumerate(study.second):
        for j in range(i + 1):
            row[j] += rest.second * miss.first[i] * miss.first[j]
    moves: list[Move] = [(0, column) for column in basis.T]
    moves += [(i, 1) for i in range(1, len(at))]
    vectors = [v * miss.first[i] * factor for _, v in rest.couplings for i, factor in moves]
    sums, crosses = summed(study, moves, seen, one_pass, vectors)

    size = len(moves)
    for (factor, _), cross in zip(rest.couplings, (crosses[:size], crosses[size:]), strict=True):
        for i, row in enumerate(sums.second):
            for j in range(i + 1):
                row[j] += factor * cross[i] * cross[j]
    tau2_rate = tau2 + frame.tau2_knee
    rates: list[Array | int] = [*[frame.theta_step] * len(x_mean), tau2_rate, *[1] * len(own)]
    bends: list[Array | int] = [*[0] * len(x_mean), tau2_rate, *[0] * len(own)]
    _, gradient, hessian = as_loss(substituted(sums, own), rates, bends)

    undefined = jnp.isnan(sums.value + miss.value.sum()) & jnp.isfinite(sum(at[1:], x.sum()))
    kept = jnp.stack([jnp.where(undefined, jnp.nan, rest.kept[0]), *rest.kept[1:]])
    loss = -rest.value - jnp.where(rest.feasible, sums.value, 0)
    return (loss, gradient, hessian, kept), rest.searches
