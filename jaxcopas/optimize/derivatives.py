"""First and second derivatives in a few variables, in one pass over a function's operations.

`jax.hessian` would carry every derivative through every operation, though most are zero. Here each
intermediate value carries only those in the variables that it depends on.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import combinations_with_replacement, product
from operator import add
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxcopas.likelihood.copas import StudyTerms
from jaxcopas.likelihood.studies import total, totals
from jaxcopas.runtime.device import on_accelerator

# With more variables than this, a line of code for each derivative takes a CPU too long to compile.
_MOST_SPARSE = 5
# On a GPU the other way takes longer still, and many more kernels.
_MOST_SPARSE_ON_ACCELERATOR = 8
_LINEAR = {
    "add", "sub", "neg", "select_n", "reduce_sum", "broadcast_in_dim", "reshape", "squeeze",
    "slice", "concatenate", "convert_element_type", "optimization_barrier",
}  # fmt: skip
_ELEMENTWISE = {
    "mul", "div", "exp", "log", "log1p", "expm1", "sqrt", "rsqrt", "square", "integer_pow", "pow",
    "logistic", "tanh", "erf", "erfc", "abs", "max", "min", "ndtr", "log_phi",
}  # fmt: skip

Operation: TypeAlias = Callable[..., Sequence[Array]]


class _Jet(NamedTuple):
    """A value and its derivatives that are not zero, under the keys (i,) and (i, j) with i ≤ j."""

    value: Array
    derivatives: dict[tuple[int, ...], Array]

    def along(self, key: tuple[int, ...]) -> Array | None:
        return self.derivatives.get(key)


def _tangent(operation: Operation, moves: Sequence[Array | None]) -> Operation:
    """The operation's derivative along these moves of its operands. None is no move."""
    moving = [place for place, move in enumerate(moves) if move is not None]

    def derivative(*at: Array) -> Sequence[Array]:
        def of_moving(*values: Array) -> Sequence[Array]:
            changed = dict(zip(moving, values, strict=True))
            return operation(*(changed.get(place, old) for place, old in enumerate(at)))

        return jax.jvp(of_moving, [at[i] for i in moving], [moves[i] for i in moving])[1]

    return derivative


def _by_partials(operation: Operation, operands: Sequence[_Jet], product: bool) -> list[_Jet]:
    """The chain rule for an operation that acts on each element alone.

    A `product` has no second derivative in one factor.
    """
    at = [each.value for each in operands]
    moving = [place for place, each in enumerate(operands) if each.derivatives]
    results = [_Jet(value, {}) for value in operation(*at)]

    def partial_in(place: int, function: Operation) -> Operation:
        return _tangent(
            function, [jnp.ones_like(a) if i == place else None for i, a in enumerate(at)]
        )

    def add(key: tuple[int, ...], partials: Sequence[Array], move: Array) -> None:
        for result, slope in zip(results, partials, strict=True):
            old = result.along(key)
            result.derivatives[key] = slope * move if old is None else old + slope * move

    for a in moving:
        slopes = partial_in(a, operation)(*at)
        for key, move in operands[a].derivatives.items():
            add(key, slopes, move)
        for b in (b for b in moving if not (product and b == a)):
            bends = partial_in(b, partial_in(a, operation))(*at)
            for i, one in operands[a].derivatives.items():
                for j, other in operands[b].derivatives.items():
                    if len(i) == len(j) == 1 and i <= j:
                        add(i + j, bends, one * other)
    return results


def _by_directions(operation: Operation, operands: Sequence[_Jet], linear: bool) -> list[_Jet]:
    """The chain rule for any operation, which JAX applies anew for each derivative."""
    at = [each.value for each in operands]
    keys = sorted({key for each in operands for key in each.derivatives})
    moves = {key: [each.along(key) for each in operands] for key in keys}
    found = {key: _tangent(operation, moves[key])(*at) for key in keys}
    for i, j in combinations_with_replacement([k for k in keys if len(k) == 1 and not linear], 2):
        bends = _tangent(_tangent(operation, moves[i]), moves[j])(*at)
        if i + j in found:
            pairs = zip(found[i + j], bends, strict=True)
            bends = [a if a.dtype == jax.dtypes.float0 else a + b for a, b in pairs]
        found[i + j] = bends
    return [
        _Jet(value, {key: each[place] for key, each in found.items()})
        for place, value in enumerate(operation(*at))
    ]


def _summed(operand: _Jet) -> _Jet:
    """The sums along the only axis, in one loop."""
    return totals(operand, jnp.array(True), one_pass=True)


def _name(equation: JaxprEqn) -> str:
    """That of the primitive, or of one of our own functions with a custom derivative."""
    if equation.primitive.name == "custom_jvp_call":
        source = str(equation.params["call_jaxpr"].jaxpr.debug_info.func_src_info)
        if "jaxcopas" in source:
            return source.partition(" ")[0]
    return equation.primitive.name


def _through(program: ClosedJaxpr, arguments: Sequence[_Jet], one_pass: bool) -> list[_Jet]:
    jaxpr: Jaxpr = program.jaxpr
    known = dict(zip(jaxpr.invars, arguments, strict=True))
    known |= {
        name: _Jet(value, {}) for name, value in zip(jaxpr.constvars, program.consts, strict=True)
    }

    def read(atom: Var | Literal) -> _Jet:
        return _Jet(atom.val, {}) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        name, inputs = _name(equation), [v for v in equation.invars if isinstance(v, Var)]
        alone = jaxpr.replace(
            constvars=[], invars=inputs, outvars=equation.outvars, eqns=[equation]
        )
        operation, operands = partial(jax.core.eval_jaxpr, alone, []), list(map(read, inputs))
        is_real = [jnp.issubdtype(jnp.result_type(v.aval), jnp.floating) for v in equation.outvars]
        if not (any(is_real) and any(each.derivatives for each in operands)):
            results = [_Jet(value, {}) for value in operation(*(each.value for each in operands))]
        elif name == "jit":
            results = _through(equation.params["jaxpr"], list(map(read, equation.invars)), one_pass)
        elif name == "reduce_sum" and one_pass and operands[0].value.ndim == 1:
            results = [_summed(operands[0])]
        elif name in _ELEMENTWISE:
            product = name == "mul" and len(set(inputs)) == len(inputs)
            results = _by_partials(operation, operands, product)
        else:
            results = _by_directions(operation, operands, linear=name in _LINEAR)
        for output, (value, found), real in zip(equation.outvars, results, is_real, strict=True):
            shape = jnp.shape(value)
            known[output] = _Jet(
                value, {k: jnp.broadcast_to(found[k], shape) for k in found if real}
            )
    return list(map(read, jaxpr.outvars))


def second_order(
    function: Callable[..., Sequence[Array]], at: Sequence[Array], one_pass: bool = False
) -> list[StudyTerms]:
    """Each result of ``function(*at)``, with its derivatives. Arguments and results are numbers.

    With `one_pass`, any sum within it shares a loop with its derivatives: see `totals`.
    """
    size = len(at)
    if size > (_MOST_SPARSE_ON_ACCELERATOR if on_accelerator() else _MOST_SPARSE):

        def first(point: Array) -> tuple[Array, tuple[Array, Array]]:
            slopes, values = jax.jacrev(lambda p: (jnp.stack(function(*p)),) * 2, has_aux=True)(
                point
            )
            return slopes, (values, slopes)

        bends, (values, slopes) = jax.jacfwd(first, has_aux=True)(jnp.stack(at))
        return [
            StudyTerms(
                value, list(slope), [[bend[i, j] for j in range(i + 1)] for i in range(size)]
            )
            for value, slope, bend in zip(values, slopes, bends, strict=True)
        ]
    variables = [_Jet(value, {(i,): jnp.ones_like(value)}) for i, value in enumerate(at)]
    zero = jnp.zeros_like(at[0])
    return [
        StudyTerms(
            value,
            [found.get((i,), zero) for i in range(size)],
            [[found.get((j, i), zero) for j in range(i + 1)] for i in range(size)],
        )
        for value, found in _through(jax.make_jaxpr(function)(*at), variables, one_pass)
    ]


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
