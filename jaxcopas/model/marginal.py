"""h1 + h3: what the count of studies and their standard errors add to ℓ.

With q_i = Φ(−u_i), the empirical likelihood weights always have the form
p_i ∝ 1/(1 − z(q_i − shift)) for one number z, the root of an equation in
S(z) = Σ (q_i − shift)/(1 − z(q_i − shift)):

=================  ======  ===========================================================
Held               shift   Equation
=================  ======  ===========================================================
α                  1 − α   S = 0; z is the paper's λ
N only             0       N − n = zS
neither            0       ψ(N + 1) − ψ(N − n + 1) + log(S/N) = 0 with N = n + zS
neither, adjusted  0       z = 1, which gives inverse probability weights
=================  ======  ===========================================================

The forms without a shift stay regular when every q_i is the same, where λ is undefined.

The adjusted likelihood ℓ* has N log N − n log n − (N − n) log(N − n) in place of log C(N, n).
Its maximum over N and α is the conditional likelihood.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopas.model.effects import total
from jaxcopas.model.elementary import harmonic, log, log_factorial
from jaxcopas.model.normal import density, ndtr
from jaxcopas.solve.root import decreasing_root


class Marginal(NamedTuple):
    """h1 + h3 at the best of whichever of N and α is free, and its derivatives in u.

    The Hessian in u is diag(second) + coupling · outer(cross, cross).
    """

    value: Array
    N: Array
    alpha: Array
    weights: Array
    first: Array
    second: Array
    cross: Array
    coupling: Array


def _count_score(unpublished: Array, n: Array) -> Array:
    """The derivative of log C(N, n) in N."""
    both = harmonic(jnp.stack([n + unpublished, unpublished]))
    return both[0] - both[1]


def _h1(unpublished: Array, n: Array, miss: Array) -> Array:
    """log C(N, n) + (N − n) log(1 − α), where miss = 1 − α."""
    factorials = log_factorial(jnp.stack([n + unpublished, unpublished, n]))
    safe_miss = jnp.where((unpublished == 0) & (miss <= 0), 1, miss)
    return factorials[0] - factorials[1] - factorials[2] + unpublished * jnp.log(safe_miss)


def _adjusted_h1(unpublished: Array, n: Array, miss: Array) -> Array:
    """h1 with the leading form of the binomial coefficient."""
    count, some = n + unpublished, unpublished > 0
    ratio = jnp.where(some, count * miss, 1) / jnp.where(some, unpublished, 1)
    return n * log(count / n) + unpublished * jnp.log(ratio)


def best_count(alpha: Array, n: Array) -> Array:
    """The N ≥ n that maximises h1 at a given α."""
    log_miss = jnp.log(jnp.where(alpha < 1, 1 - alpha, 1))
    interior = (alpha < 1) & (_count_score(0 * n, n) + log_miss > 0)
    most = jnp.where(interior, n / alpha - n, 0)

    def score(unpublished: Array) -> Array:
        return jnp.where(interior, _count_score(unpublished, n) + log_miss, -unpublished)

    return n + decreasing_root(score, most - 0.5, 0, most, 1 + most)


def tilted(u: Array, mask: Array, N: Array, tilt: Array) -> tuple[Array, Array]:
    """h1 + h3, and the α it holds at, for the weights with z = (1 − exp(−tilt))/max q."""
    n, miss = total(jnp.ones_like(u), mask), jnp.where(mask, ndtr(-u), 0)
    shares = 1 / (1 + jnp.expm1(-tilt) * miss / jnp.maximum(miss.max(), 1e-50))
    weights = shares / total(shares, mask)
    overall = (weights * miss).sum()
    return _h1(N - n, n, overall) + total(log(n * weights), mask), 1 - overall


def marginal(u: Array, mask: Array, N: Array, alpha: Array, adjusted: Array | bool) -> Marginal:
    """Maximise h1 + h3 over what is not held. NaN marks N or α as free.

    A held α needs a held N: see `best_count`. With `adjusted` it is that part of ℓ*.
    The value is −∞ where no weights can give the held α.
    """
    n = total(jnp.ones_like(u), mask)
    by_alpha, by_count = ~jnp.isnan(alpha), ~jnp.isnan(N)
    conditional = adjusted & ~by_count
    held_unpublished = jnp.where(by_count, N, n) - n
    shift = jnp.where(by_alpha, 1 - alpha, 0)
    offset = jnp.where(mask, ndtr(-u) - shift, 0)
    lowest, highest = offset.min(), offset.max()
    eps = jnp.finfo(u.dtype).eps
    tiny = jnp.finfo(u.dtype).tiny ** 0.25

    level = by_alpha & (jnp.maximum(highest, -lowest) <= eps * (2 + 1000 * shift))
    feasible = (~by_alpha | level | ((lowest < 0) & (highest > 0))) & (held_unpublished >= 0)
    lowest, highest = jnp.minimum(lowest, -tiny), jnp.maximum(highest, tiny)
    mean_offset = jnp.maximum(offset.sum() / n, tiny)
    none_missing = ~by_count & (_count_score(0 * n, n) + log(mean_offset) <= 0)
    pinned = conditional | level | none_missing | ~feasible | (highest <= tiny)
    pin = jnp.where(conditional, 1.0, 0.0)

    def equation(z: Array, tilted_sum: Array) -> Array:
        positive_sum = jnp.maximum(tilted_sum, tiny)
        unpublished = jnp.maximum(z * tilted_sum, 0)
        count = n + unpublished
        stationary = _count_score(unpublished, n) + log(positive_sum / count)
        # Divided by N, this equation is linear in z when the q_i are equal.
        matched = (held_unpublished - z * tilted_sum) / count
        chosen = jnp.where(by_alpha, -tilted_sum, jnp.where(by_count, matched, stationary))
        return jnp.where(pinned, pin - z, chosen)

    # No weight exceeds 1, which brackets λ; one study alone, or Jensen, brackets a held N.
    matched_upper = jnp.minimum(
        held_unpublished / ((1 + held_unpublished) * highest),
        held_unpublished / ((n + held_unpublished) * mean_offset),
    )
    lower = jnp.where(by_alpha, (1 - 1 / n) / lowest, 0)
    upper = jnp.where(by_alpha, (1 - 1 / n) / highest, jnp.where(by_count, matched_upper, 1))
    weighted_missing = jnp.maximum((offset / (1 - offset)).sum(), 0.5)
    guess = 1 - 0.5 / weighted_missing + 0.5 / (n + weighted_missing)
    z = decreasing_root(
        lambda z: equation(z, (offset / (1 - z * offset)).sum()),
        jnp.where(by_alpha, 0, jnp.where(by_count, upper, guess)),
        jnp.where(pinned, pin, lower),
        jnp.where(pinned, pin, upper),
        jnp.where(by_alpha, 1 / (n * jnp.maximum(highest, -lowest)), (1 - highest) * upper),
    )

    tilt = 1 / (1 - z * offset)
    tilted_sum = (offset * tilt).sum()
    mass = n + z * tilted_sum
    unpublished = jnp.where(by_count, held_unpublished, z * tilted_sum)
    miss = jnp.where(by_alpha, shift, tilted_sum / mass)
    h1 = jnp.where(adjusted, _adjusted_h1(unpublished, n, miss), _h1(unpublished, n, miss))
    value = log(tilt).sum() + jnp.where(conditional, 0, h1 - n * log(mass / n))

    partials = jax.jacfwd(lambda at: equation(*at))(jnp.stack([z, tilted_sum]))
    coupling = -partials[1] / (partials[0] + partials[1] * ((offset * tilt) ** 2).sum())
    height = jnp.where(mask, density(u), 0) * tilt
    first = -z * height
    return Marginal(
        jnp.where(feasible, value, -jnp.inf),
        n + unpublished,
        1 - miss,
        jnp.where(mask, tilt / mass, 0),
        first,
        first * (first - u),
        height * tilt,
        coupling,
    )
