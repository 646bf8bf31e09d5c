"""h1 + h3: what the count of studies and their standard errors add to ℓ.

Study i goes unpublished with chance m_i, whatever the model. The empirical likelihood weights
always have the form p_i ∝ 1/(1 − z·d_i), with d_i = m_i − (1 − α) if α is held and d_i = m_i
otherwise. The one number z is the root of an equation in S(z) = Σ d_i/(1 − z·d_i), and each case
below supplies its equation. Those for a free α stay regular when every m_i is the same, where the
paper's λ is undefined.

The adjusted likelihood ℓ* has N log N − n log n − (N − n) log(N − n) in place of log C(N, n).
Its maximum over N and α is the conditional likelihood.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopas.likelihood.root import RootState, continued, decreasing_root
from jaxcopas.likelihood.special import harmonic, log, log_factorial
from jaxcopas.likelihood.studies import total, totals
from jaxcopas.runtime.device import cpu_barrier, on_accelerator

# Each step is two kernels on a GPU. Most roots need two to four.
_STEPS_A_ROUND = 2


class Held(NamedTuple):
    """Which of N and α are held, and where. A held α needs a held N: see `held_counts`.

    `within` is None, or the least and the most that N is known to be. With `searches`, one for
    each root, `marginal` only takes them a few steps further, and is right once they have ended.
    """

    holds_N: Array | bool = False
    N: Array | float = 0.0
    holds_alpha: Array | bool = False
    alpha: Array | float = 1.0
    within: Array | None = None
    searches: tuple[RootState, ...] = ()

    @property
    def roots(self) -> int:
        """How many `marginal` seeks."""
        return 1 if self.within is None else 2

    def some_missing(self, n: Array) -> Array:
        """Whether N must exceed n."""
        held = jnp.logical_and(self.holds_N, self.N > n)
        return held if self.within is None else held | (self.within[0] > n)


class Marginal(NamedTuple):
    """h1 + h3 at the best of whichever of N and α is free, and its derivatives in the m_i.

    The Hessian is diag(first²) + coupling · outer(cross, cross). Unless `feasible`, no weights
    can give what is held.
    """

    value: Array
    N: Array
    alpha: Array
    weights: Array
    first: Array
    cross: Array
    coupling: Array
    feasible: Array
    searches: tuple[RootState, ...]


def _count_score(unpublished: Array, n: Array) -> Array:
    """ψ(N + 1) − ψ(N − n + 1), the derivative of log C(N, n) in N."""
    return harmonic(n + unpublished) - harmonic(unpublished)


def _h1(unpublished: Array, n: Array, miss: Array) -> Array:
    """log C(N, n) + (N − n) log(1 − α), where miss = 1 − α."""
    ways = log_factorial(n + unpublished) - log_factorial(unpublished) - log_factorial(n)
    safe_miss = jnp.where((unpublished == 0) & (miss <= 0), 1, miss)
    return ways + unpublished * jnp.log(safe_miss)


def _adjusted_h1(unpublished: Array, n: Array, miss: Array) -> Array:
    """h1 with the leading form of the binomial coefficient."""
    count, some = n + unpublished, unpublished > 0
    ratio = jnp.where(some, count * miss, 1) / jnp.where(some, unpublished, 1)
    return n * log(count / n) + unpublished * jnp.log(ratio)


def _best_count(alpha: Array, n: Array) -> Array:
    """The N ≥ n that maximises h1 at a given α."""
    log_miss = jnp.log(jnp.where(alpha < 1, 1 - alpha, 1))
    interior = (alpha < 1) & (_count_score(0 * n, n) + log_miss > 0)
    most = jnp.where(interior, n / alpha - n, 0)

    def score(unpublished: Array) -> Array:
        return jnp.where(interior, _count_score(unpublished, n) + log_miss, -unpublished)

    return n + decreasing_root(score, most - 0.5, 0, most, 1 + most)


def counts_given(N: Array, alpha: Array, within: Array | None = None) -> Held:
    """From values that are NaN where free."""
    return Held(~jnp.isnan(N), N, ~jnp.isnan(alpha), alpha, within)


def held_counts(held: Held, n: Array, adjusted: Array | bool) -> Held:
    """With α alone held, N's best value does not depend on γ, so it is held there."""
    only_alpha = held.holds_alpha & jnp.logical_not(held.holds_N)
    alpha = jnp.where(only_alpha, held.alpha, 1)
    best = jnp.where(adjusted, n / alpha, _best_count(alpha, n))
    if held.within is not None:
        best = jnp.clip(best, *held.within)
    return held._replace(holds_N=held.holds_N | only_alpha, N=jnp.where(only_alpha, best, held.N))


class _Offsets(NamedTuple):
    """The d_i in summary, each kept at least `tiny` away from 0."""

    n: Array
    lowest: Array
    highest: Array
    mean: Array
    tiny: float


class _Case(NamedTuple):
    """`equation(z, S)` falls through zero in [lower, upper], and is nearly linear over `scale`."""

    equation: Callable[[Array, Array], Array]
    start: Array | float
    lower: Array | float
    upper: Array | float
    scale: Array | float


def _alpha_held(d: _Offsets) -> _Case:
    """S = 0, and z is the paper's λ. No weight exceeds 1, which brackets it."""
    reach = 1 - 1 / d.n
    scale = 1 / (d.n * jnp.maximum(d.highest, -d.lowest))
    return _Case(lambda z, S: -S, 0, reach / d.lowest, reach / d.highest, scale)


def _count_held(d: _Offsets, unpublished: Array) -> _Case:
    """N − n = zS. One study alone, or Jensen's inequality, brackets z."""

    def equation(z: Array, S: Array) -> Array:
        # Divided by N, it is linear in z when the d_i are equal.
        return (unpublished - z * S) / (d.n + jnp.maximum(z * S, 0))

    upper = unpublished / jnp.maximum((1 + unpublished) * d.highest, (d.n + unpublished) * d.mean)
    return _Case(equation, upper, 0, upper, (1 - d.highest) * upper)


def _both_free(d: _Offsets, odds: Array) -> _Case:
    """ψ(N + 1) − ψ(N − n + 1) + log(S/N) = 0, with N = n + zS. `odds` is S(1)."""

    def equation(z: Array, S: Array) -> Array:
        unpublished = jnp.maximum(z * S, 0)
        return _count_score(unpublished, d.n) + log(jnp.maximum(S, d.tiny) / (d.n + unpublished))

    odds = jnp.maximum(odds, 0.5)
    return _Case(equation, 1 - 0.5 / odds + 0.5 / (d.n + odds), 0, 1, 1 - d.highest)


def _known(root: Array) -> _Case:
    """z = 1 gives the conditional likelihood's inverse probability weights; z = 0, equal ones."""
    return _Case(lambda z, S: root - z, root, root, root, 1)


def _either(condition: Array | bool, first: _Case, second: _Case) -> _Case:
    """Choose while running, so that one compiled program serves every case."""
    return _Case(
        lambda z, S: jnp.where(condition, first.equation(z, S), second.equation(z, S)),
        *(jnp.where(condition, a, b) for a, b in zip(first[1:], second[1:], strict=True)),
    )


def _case(
    offset: Array, sums: tuple[Array, Array, Array], held: Held, conditional: Array
) -> tuple[_Case, Array]:
    """The case that applies, and whether any weights can give what is held.

    `sums` are n, S(0) and S(1).
    """
    n, at_zero, odds = sums
    lowest, highest, limits = offset.min(), offset.max(), jnp.finfo(offset.dtype)
    tiny = limits.tiny**0.25
    mean = jnp.maximum(at_zero / n, tiny)
    d = _Offsets(n, jnp.minimum(lowest, -tiny), jnp.maximum(highest, tiny), mean, tiny)

    rounding = limits.eps * (2 + 1000 * (1 - held.alpha))
    all_at_alpha = held.holds_alpha & (jnp.maximum(highest, -lowest) <= rounding)
    alpha_in_range = all_at_alpha | ((lowest < 0) & (highest > 0))
    feasible = jnp.where(held.holds_alpha, alpha_in_range, True)
    feasible &= jnp.where(held.holds_N, held.N >= n, True)
    none_missing = jnp.where(held.holds_N, False, _count_score(0 * n, n) + log(mean) <= 0)

    unpublished = jnp.where(held.holds_N, held.N - n, 0)
    free = _both_free(d, odds)
    case = _either(held.holds_N, _count_held(d, unpublished), free)
    case = _either(held.holds_alpha, _alpha_held(d), case)
    known = conditional | all_at_alpha | none_missing | ~feasible | (highest <= tiny)
    return _either(known, _known(jnp.where(conditional, 1.0, 0.0)), case), feasible


def marginal(
    miss: Array, mask: Array, held: Held, adjusted: Array | bool = False, one_pass: bool = False
) -> Marginal:
    """Maximise h1 + h3, of ℓ or with `adjusted` of ℓ*, over what is not held.

    The value is −∞ where no weights can give the held α, or a held N is known to be wrong.
    `one_pass` is as for `totals`.
    """
    unbounded = partial(_unbounded, miss, mask, adjusted, one_pass)
    if held.within is None:
        return unbounded(held, _STEPS_A_ROUND)
    free = unbounded(held._replace(searches=held.searches[:1]), 1)
    best = jax.lax.stop_gradient(free.N)
    nearest = jnp.clip(best, *held.within)
    outside = jnp.abs(nearest - best) > 1e-9 * best
    at_edge = held._replace(holds_N=held.holds_N | outside, N=jnp.where(outside, nearest, held.N))
    found = unbounded(at_edge._replace(searches=held.searches[1:]), 1)
    # The second root depends on the first, so it begins again until that has ended.
    waiting = (
        second._replace(steps_left=jnp.where(first.steps_left > 0, -1, second.steps_left))
        for first, second in zip(free.searches, found.searches, strict=True)
    )
    feasible = found.feasible & ~(held.holds_N & outside)
    value = jnp.where(feasible, found.value, -jnp.inf)
    return found._replace(value=value, feasible=feasible, searches=(*free.searches, *waiting))


def _unbounded(
    miss: Array, mask: Array, adjusted: Array | bool, one_pass: bool, held: Held, steps: int
) -> Marginal:
    shift = jnp.where(held.holds_alpha, 1 - held.alpha, 0)
    offset = jnp.where(mask, miss - shift, 0)
    conditional = jnp.where(held.holds_N, False, adjusted)
    sums = totals((jnp.ones_like(miss), offset, offset / (1 - offset)), mask, one_pass)
    n, ((equation, *bracket), feasible) = sums[0], _case(offset, sums, held, conditional)
    bracket = cpu_barrier(bracket)

    def at(z: Array) -> Array:
        return equation(z, (offset / (1 - z * offset)).sum())

    def value_and_slope(z: Array) -> tuple[Array, Array]:
        if on_accelerator():
            # XLA would give a quotient that is used twice a kernel of its own.
            gap = 1 - z * offset
            S, rate = totals((offset / gap, offset**2 / gap**2), mask, one_pass)
        else:
            term = offset / (1 - z * offset)
            S, rate = term.sum(), (term * term).sum()
        return jax.jvp(equation, (z, S), (jnp.ones_like(z), rate))

    searches = tuple(continued(each, value_and_slope, bracket, steps) for each in held.searches)
    if searches:
        z = searches[0].x
    else:
        z = decreasing_root(at, *bracket, value_and_slope=value_and_slope)

    tilt = 1 / (1 - z * offset)
    S, rate, log_tilts = totals((offset * tilt, (offset * tilt) ** 2, log(tilt)), mask, one_pass)
    mass = n + z * S
    unpublished = jnp.where(held.holds_N, held.N - n, z * S)
    overall = jnp.where(held.holds_alpha, shift, S / mass)
    h1 = jnp.where(adjusted, _adjusted_h1(unpublished, n, overall), _h1(unpublished, n, overall))
    value = log_tilts + jnp.where(conditional, 0, h1 - n * log(mass / n))

    _, slope = jax.linearize(equation, z, S)
    by_z, by_sum = slope(1 + 0 * z, 0 * S), slope(0 * z, 1 + 0 * S)
    coupling = -by_sum / (by_z + by_sum * rate)
    tilt = jnp.where(mask, tilt, 0)
    value, N, alpha, coupling = cpu_barrier(
        (jnp.where(feasible, value, -jnp.inf), n + unpublished, 1 - overall, coupling)
    )
    return Marginal(value, N, alpha, tilt / mass, z * tilt, tilt**2, coupling, feasible, searches)


def tilted(miss: Array, mask: Array, N: Array, tilt: Array) -> tuple[Array, Array]:
    """h1 + h3, and the α it holds at, for the weights with z = (1 − exp(−tilt))/max m."""
    n, miss = total(jnp.ones_like(miss), mask), jnp.where(mask, miss, 0)
    shares = 1 / (1 + jnp.expm1(-tilt) * miss / jnp.maximum(miss.max(), 1e-50))
    weights = shares / total(shares, mask)
    overall = (weights * miss).sum()
    return _h1(N - n, n, overall) + total(log(n * weights), mask), 1 - overall
