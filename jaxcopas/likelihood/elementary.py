"""Logarithms, log-gamma and digamma as plain arithmetic, which XLA vectorises on a CPU."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, reduce
from operator import mul

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcopas.solve.device import on_accelerator

_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_ATANH_SERIES = tuple(2 / k for k in range(21, 0, -2))
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(14, -1, -1))
# Bernoulli terms of the asymptotic series of digamma, in powers of 1/x².
_DIGAMMA_SERIES = (1 / 12, -691 / 32760, 1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12, 0.0)
# The same for Stirling's series of log Γ, times x.
_STIRLING_SERIES = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
# Both series are taken this much further out, and brought back by Γ(x + 1) = x Γ(x).
_SHIFT = 8

_values_only = ContextVar("values_only", default=False)


@contextmanager
def values_only() -> Iterator[None]:
    """Trace log, Φ and log Φ in forms that a CPU runs faster, but that share no work with their
    derivatives. They differ from the usual ones only by rounding.
    """
    token = _values_only.set(not on_accelerator())
    try:
        yield
    finally:
        _values_only.reset(token)


def wants_values_only() -> bool:
    return _values_only.get()


def horner(coefficients: Sequence[float], x: Array) -> Array:
    """A polynomial, highest power first."""
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


def estrin(coefficients: Sequence[float], x: Array) -> Array:
    """`horner` by pairs of terms, which a CPU can work on at the same time."""
    terms: list[Array | float] = list(reversed(coefficients))
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = [*pairs, *terms[2 * len(pairs) :]], x * x
    return jnp.asarray(terms[0])


@cache
def _shortened(series: tuple[float, ...], low: float, high: float, terms: int) -> list[float]:
    """A polynomial with fewer terms that is as good from `low` to `high`, by Chebyshev's series."""
    from numpy.polynomial import Chebyshev, Polynomial

    kept = Polynomial(series[::-1]).convert((low, high), Chebyshev).truncate(terms)
    return kept.convert(kind=Polynomial).coef[::-1].tolist()


def decay(x: Array) -> Array:
    """exp(−x) for a finite float64 x ≥ 0, without XLA's division, and with no derivative."""
    halvings = jnp.rint(x * (1 / math.log(2)))
    # Adding 2**52 leaves a whole number in the last bits, from where it moves to the exponent's.
    bits = lax.bitcast_convert_type(2.0**52 + 1023 - jnp.minimum(halvings, 1023), jnp.int64) << 52
    rest = estrin(_shortened(_EXP_SERIES, -0.35, 0.35, terms=11), halvings * math.log(2) - x)
    return rest * lax.bitcast_convert_type(bits, jnp.float64)


@jax.custom_jvp
def log(x: Array) -> Array:
    """The logarithm of a positive finite number, and NaN for anything else.

    XLA's float64 log calls libm one element at a time, at several times this cost.
    """
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    if wants_values_only():
        series = estrin(_shortened(_ATANH_SERIES, 0, 0.03, terms=7), ratio * ratio)
    else:
        series = horner(_ATANH_SERIES, ratio * ratio)
    value = ratio * series + exponent * math.log(2)
    return jnp.where((x > 0) & (x < jnp.inf), value, jnp.nan)


@log.defjvp
def _log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log(primals[0]), tangents[0] / primals[0]


@jax.jit
def harmonic(x: Array) -> Array:
    """ψ(x + 1) for x ≥ 0: the harmonic number, less Euler's constant."""
    far = x + (_SHIFT + 1)
    near = sum(1 / (x + k) for k in range(1, _SHIFT + 1))
    return log(far) - 0.5 / far - horner(_DIGAMMA_SERIES, 1 / (far * far)) - near


@jax.custom_jvp
@jax.jit
def log_factorial(x: Array) -> Array:
    """log Γ(x + 1) for x ≥ 0.

    From JAX 0.12, `lax.lgamma` is a call to a library, which keeps a program out of the cache.
    """
    far = x + (_SHIFT + 1)
    step = 1 / far
    # Each factor is divided by `far`, so that their product cannot overflow.
    near = reduce(mul, ((x + k) * step for k in range(1, _SHIFT + 1)))
    series = step * horner(_STIRLING_SERIES, step * step) + 0.5 * math.log(2 * math.pi)
    return (x + 0.5) * log(far) - far - log(near) + series


@log_factorial.defjvp
def _log_factorial_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log_factorial(primals[0]), harmonic(primals[0]) * tangents[0]
