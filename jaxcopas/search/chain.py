"""From each study's derivatives to those of their sum, in the solver's variables."""

from collections.abc import Sequence
from functools import reduce
from itertools import product
from operator import add

import jax.numpy as jnp
from jax import Array

from jaxcopas.likelihood.copas import StudyTerms
from jaxcopas.likelihood.studies import total, totals
from jaxcopas.solve.device import on_accelerator

# Which of a study's variables a parameter moves, and by what factor, which may depend on the study.
Move = tuple[int, Array | int]


def summed(
    study: StudyTerms,
    moves: Sequence[Move],
    mask: Array,
    one_pass: bool,
    others: Sequence[Array],
    apart: int = 0,
) -> tuple[StudyTerms, list[Array]]:
    """The sums over studies, with derivatives in the parameters, and the sums of any `others`.

    On a CPU, the value and the first `apart` parameters each have a pass of their own, which keeps
    the sums within its registers. That pays only if the terms are quick to compute again.
    """
    first = [study.first[moved] * factor for moved, factor in moves]
    second = [
        [study.second[max(a, b)][min(a, b)] * (by_a * by_b) for b, by_b in moves[: i + 1]]
        for i, (a, by_a) in enumerate(moves)
    ]
    if on_accelerator() or not apart:
        return totals((StudyTerms(study.value, first, second), list(others)), mask, one_pass)
    early = totals((first[:apart], second[:apart]), mask, one_pass)
    late = totals((first[apart:], second[apart:], list(others)), mask, one_pass)
    return StudyTerms(total(study.value, mask), early[0] + late[0], early[1] + late[1]), late[2]


def substituted(sums: StudyTerms, parameters: Sequence[StudyTerms]) -> StudyTerms:
    """The same in new last variables, of which the last `parameters` are functions."""
    size, own = len(sums.first), range(len(parameters))
    start = size - len(parameters)

    def carried(by_parameter: Sequence[Array]) -> list[Array]:
        terms = ((by_parameter[start + a] * parameters[a].first[i] for a in own) for i in own)
        return [*by_parameter[:start], *(reduce(add, each) for each in terms)]

    whole = [[sums.second[max(i, j)][min(i, j)] for j in range(size)] for i in range(size)]
    columns = zip(*map(carried, whole), strict=True)
    second = [carried(column)[: i + 1] for i, column in enumerate(columns)]
    for a, i in product(own, own):
        for j in range(i + 1):
            second[start + i][start + j] += sums.first[start + a] * parameters[a].second[i][j]
    return StudyTerms(sums.value, carried(sums.first), second)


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
