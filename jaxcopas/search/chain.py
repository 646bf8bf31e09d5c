"""From each study's derivatives to those of their sum, in the solver's variables."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxcopas.likelihood.copas import StudyTerms
from jaxcopas.likelihood.studies import totals

# Which of a study's variables a parameter moves, and by what factor, which may depend on the study.
Move = tuple[int, Array | int]


def summed(
    study: StudyTerms, moves: Sequence[Move], mask: Array, one_pass: bool, others: Sequence[Array]
) -> tuple[StudyTerms, list[Array]]:
    """The sums over studies, with derivatives in the parameters, and the sums of any `others`."""
    first = [study.first[moved] * factor for moved, factor in moves]
    second = [
        [study.second[max(a, b)][min(a, b)] * (by_a * by_b) for b, by_b in moves[: i + 1]]
        for i, (a, by_a) in enumerate(moves)
    ]
    return totals((StudyTerms(study.value, first, second), list(others)), mask, one_pass)


def as_loss(
    sums: StudyTerms, rates: Sequence[Array | int], bends: Sequence[Array | int]
) -> tuple[Array, Array, Array]:
    """Minus the value, gradient and Hessian, given each parameter's derivatives in its variable."""
    size = len(rates)

    def entry(i: int, j: int) -> Array:
        return sums.second[i][j] * rates[i] * rates[j] + (sums.first[i] * bends[i] if i == j else 0)

    lower = {(i, j): entry(i, j) for i in range(size) for j in range(i + 1)}
    hessian = jnp.stack([lower[max(i, j), min(i, j)] for i in range(size) for j in range(size)])
    gradient = jnp.stack([slope * rate for slope, rate in zip(sums.first, rates, strict=True)])
    return -sums.value, -gradient, -hessian.reshape(size, size)
