"""First and second derivatives in a few variables, in one pass over a function's operations.

`jax.hessian` would carry every derivative through every operation, though most are zero. Here each
intermediate value carries only those in the variables that it depends on.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple, TypeAlias, TypeVar, TypeVarTuple, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxcopas.likelihood.copas import Derivatives
from jaxcopas.likelihood.studies import totals
from jaxcopas.runtime.device import on_accelerator

# With more variables than this, a line of code for each derivative takes a CPU too long to compile.
_MOST_SPARSE = 5
# On a GPU the other way takes longer still, and many more kernels.
_MOST_SPARSE_ON_ACCELERATOR = 8
_LINEAR = {
    "add", "sub", "neg", "select_n", "reduce_sum", "broadcast_in_dim", "reshape", "squeeze",
    "slice", "concatenate", "convert_element_type", "optimization_barrier",
}  # fmt: skip
_PIECEWISE_LINEAR = {"abs", "max", "min"}
# The operations that act on each element alone. Any that is missing here is only slower.
_ELEMENTWISE = {
    "mul", "div", "exp", "log", "log1p", "expm1", "sqrt", "rsqrt", "square", "integer_pow", "pow",
    "logistic", "tanh", "erf", "erfc", "abs", "max", "min", "add", "sub", "neg", "select_n",
    "lt", "le", "gt", "ge", "and", "or", "convert_element_type", "bitcast_convert_type",
    "shift_left", "shift_right_arithmetic", "optimization_barrier",
}  # fmt: skip

Key = TypeVar("Key")
Args = TypeVarTuple("Args")
Results = TypeVar("Results")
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


def _chained(inner: Sequence[_Jet], outer: _Jet) -> _Jet:
    """The chain rule, where the derivatives of `outer` are in the operands, by their places."""
    found: dict[tuple[int, ...], Array] = {}
    for key, factor in outer.derivatives.items():
        if len(key) == 1:
            for along, move in inner[key[0]].derivatives.items():
                _add_product(found, along, factor, move)
            continue
        for a, b in sorted({key, key[::-1]}):
            for i, one in inner[a].derivatives.items():
                for j, other in inner[b].derivatives.items():
                    if len(i) == len(j) == 1 and i <= j:
                        _add_product(found, i + j, factor, one * other)
    return _Jet(outer.value, found)


def _partials_of_power(name: str, at: Sequence[Array], value: Array) -> _Jet:
    """JAX would divide again for each derivative, and XLA stores the result of each division."""
    if name == "sqrt":
        slope = 0.5 / value
        return _Jet(value, {(0,): slope, (0, 0): -2 * slope * slope * slope})
    if name == "rsqrt":
        slope = -0.5 * value * value * value
        return _Jet(value, {(0,): slope, (0, 0): -1.5 * slope * value * value})
    rate = 1 / at[1]
    slope = -value * rate
    return _Jet(value, {(0,): rate, (1,): slope, (0, 1): -rate * rate, (1, 1): -2 * slope * rate})


def _partials(name: str, operation: Operation, operands: Sequence[_Jet]) -> list[_Jet]:
    """The derivatives in its operands of an operation that acts on each element alone."""
    at = [each.value for each in operands]
    values = operation(*at)
    if name in ("div", "sqrt", "rsqrt"):
        return [_partials_of_power(name, at, values[0])]

    def partial_in(place: int, function: Operation) -> Operation:
        return _tangent(
            function, [jnp.ones_like(a) if i == place else None for i, a in enumerate(at)]
        )

    moving = [place for place, each in enumerate(operands) if each.derivatives]
    found: dict[tuple[int, ...], Sequence[Array]]
    found = {(a,): partial_in(a, operation)(*at) for a in moving}
    for a, b in combinations_with_replacement([] if name in _PIECEWISE_LINEAR else moving, 2):
        if not (name == "mul" and a == b):
            found[a, b] = partial_in(b, partial_in(a, operation))(*at)
    return _jets(values, found)


def _jets(values: Sequence[Array], found: Mapping[tuple[int, ...], Sequence[Array]]) -> list[_Jet]:
    return [
        _Jet(value, {key: each[place] for key, each in found.items()})
        for place, value in enumerate(values)
    ]


def _as_variables(operands: Sequence[_Jet]) -> list[_Jet]:
    """Each operand that moves becomes a variable, numbered by its place."""
    return [
        _Jet(value, {(place,): jnp.ones_like(value)} if moves else {})
        for place, (value, moves) in enumerate(operands)
    ]


def in_own_variables(function: Callable[[*Args], Results]) -> Callable[[*Args], Results]:
    """The same function, which `second_order` differentiates in its arguments and then chains.

    That saves work if it is long, and the arguments that move are a few single numbers.
    """

    def marked(*arguments: *Args) -> Results:
        return function(*arguments)

    marked.__name__ = in_own_variables.__name__
    return cast(Callable[[*Args], Results], jax.jit(marked))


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
    return _jets(operation(*at), found)


def _summed(operand: _Jet) -> _Jet:
    """The sums along the only axis, in one loop."""
    return totals(operand, jnp.array(True), one_pass=True)


def _is_elementwise(equation: JaxprEqn) -> bool:
    """A function with a derivative of its own, such as our Φ, is so if all its operations are."""
    name = equation.primitive.name
    if name in ("custom_jvp_call", "jit"):
        inner = equation.params.get("call_jaxpr", equation.params.get("jaxpr"))
        return inner is not None and all(map(_is_elementwise, inner.eqns))
    if name == "broadcast_in_dim":
        return not equation.params["broadcast_dimensions"]
    return name in _ELEMENTWISE


def _takes_own_variables(equation: JaxprEqn, operands: Sequence[_Jet]) -> bool:
    called = equation.params.get("name") if equation.primitive.name == "jit" else None
    are_numbers = all(jnp.ndim(value) == 0 for value, moves in operands if moves)
    return called == in_own_variables.__name__ and are_numbers


def _applied(within: Jaxpr, equation: JaxprEqn, *values: Array) -> Sequence[Array]:
    """Each operand gets a variable of its own, even a constant or one that occurs twice."""
    inputs = [Var(each.aval) for each in equation.invars]
    alone = equation.replace(invars=[*inputs])
    program = within.replace(constvars=[], invars=inputs, outvars=alone.outvars, eqns=[alone])
    return jax.core.eval_jaxpr(program, [], *values)


def _needed(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """The operations on which its results depend. The others would take as long to trace."""
    read, kept = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or read.intersection(map(id, equation.outvars)):
            read.update(map(id, equation.invars))
            kept.append(equation)
    return kept[::-1]


def _through(program: ClosedJaxpr, arguments: Sequence[_Jet], one_pass: bool) -> list[_Jet]:
    jaxpr: Jaxpr = program.jaxpr
    known = dict(zip(jaxpr.invars, arguments, strict=True))
    known |= {
        name: _Jet(value, {}) for name, value in zip(jaxpr.constvars, program.consts, strict=True)
    }

    def read(atom: Var | Literal) -> _Jet:
        return _Jet(atom.val, {}) if isinstance(atom, Literal) else known[atom]

    for equation in _needed(jaxpr):
        name, operands = equation.primitive.name, list(map(read, equation.invars))
        operation = partial(_applied, jaxpr, equation)
        is_real = [jnp.issubdtype(jnp.result_type(v.aval), jnp.floating) for v in equation.outvars]
        if not (any(is_real) and any(each.derivatives for each in operands)):
            results = [_Jet(value, {}) for value in operation(*(each.value for each in operands))]
        elif _takes_own_variables(equation, operands):
            results = _through(equation.params["jaxpr"], _as_variables(operands), one_pass)
            results = [_chained(operands, each) for each in results]
        elif name == "jit":
            results = _through(equation.params["jaxpr"], operands, one_pass)
        elif name == "reduce_sum" and one_pass and operands[0].value.ndim == 1:
            results = [_summed(operands[0])]
        elif name not in _LINEAR and _is_elementwise(equation):
            results = [_chained(operands, each) for each in _partials(name, operation, operands)]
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
) -> list[Derivatives]:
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
        pairs = [(i, j) for i in range(size) for j in range(i + 1)]
        return [
            Derivatives(value, dict(enumerate(slope)), {pair: bend[pair] for pair in pairs})
            for value, slope, bend in zip(values, slopes, bends, strict=True)
        ]
    variables = [_Jet(value, {(i,): jnp.ones_like(value)}) for i, value in enumerate(at)]
    return [
        Derivatives(
            value,
            {key[0]: each for key, each in found.items() if len(key) == 1},
            {(key[1], key[0]): each for key, each in found.items() if len(key) == 2},
        )
        for value, found in _through(jax.make_jaxpr(function)(*at), variables, one_pass)
    ]


# A derivative that is exactly 1. `chain_rule` knows it, and traces no product for it.
ONE = cast(Array, 1)


def variable(index: int, value: Array) -> Derivatives:
    """One of the variables itself."""
    return Derivatives(value, {index: ONE}, {})


def _add_product(sums: dict[Key, Array], key: Key, a: Array, b: Array) -> None:
    product = b if a is ONE else a if b is ONE else a * b
    sums[key] = sums[key] + product if key in sums else product


def chain_rule(outer: Derivatives, inner: Sequence[Derivatives]) -> Derivatives:
    """A function in new variables, where `inner` gives each of its old variables in the new."""
    result = Derivatives(outer.value, {}, {})
    for a, slope in outer.first.items():
        for i, rate in inner[a].first.items():
            _add_product(result.first, i, slope, rate)
        for pair, bend in inner[a].second.items():
            _add_product(result.second, pair, slope, bend)
    # JᵀHJ as two products of matrices, which keeps the work cubic in the number of variables.
    hessian = outer.second | {(b, a): bend for (a, b), bend in outer.second.items()}
    right: dict[tuple[int, int], Array] = {}
    for (a, b), bend in hessian.items():
        for j, rate in inner[b].first.items():
            _add_product(right, (a, j), bend, rate)
    for (a, j), entry in right.items():
        for i, rate in inner[a].first.items():
            if j <= i:
                _add_product(result.second, (i, j), entry, rate)
    return result


def as_loss(loglik: Derivatives, size: int) -> tuple[Array, Array, Array]:
    """Minus the value, the gradient and the Hessian, in so many variables."""
    zero, each = jnp.zeros_like(loglik.value), range(size)
    gradient = jnp.stack([loglik.first.get(i, zero) for i in each])
    hessian = [loglik.second.get((max(i, j), min(i, j)), zero) for i in each for j in each]
    return -loglik.value, -gradient, -jnp.stack(hessian).reshape(size, size)
