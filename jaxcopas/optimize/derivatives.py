"""First and second derivatives in a few variables, in one pass over a function's operations.

`jax.hessian` would carry every derivative through every operation, though most are zero. Here each
intermediate value carries only those in the variables that it depends on.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple, TypeAlias, TypeVar, cast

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
# The operations that act on each element alone. Any that is missing here is only slower.
_ELEMENTWISE = {
    "mul", "div", "exp", "log", "log1p", "expm1", "sqrt", "rsqrt", "square", "integer_pow", "pow",
    "logistic", "tanh", "erf", "erfc", "abs", "max", "min", "add", "sub", "neg", "select_n",
    "lt", "le", "gt", "ge", "and", "or", "convert_element_type", "bitcast_convert_type",
    "shift_left", "shift_right_arithmetic",
}  # fmt: skip

Key = TypeVar("Key")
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


def _is_elementwise(equation: JaxprEqn) -> bool:
    """A function with a derivative of its own, such as our Φ, is so if all its operations are."""
    name = equation.primitive.name
    if name in ("custom_jvp_call", "jit"):
        inner = equation.params.get("call_jaxpr", equation.params.get("jaxpr"))
        return inner is not None and all(map(_is_elementwise, inner.eqns))
    if name == "broadcast_in_dim":
        return not equation.params["broadcast_dimensions"]
    return name in _ELEMENTWISE


def _through(program: ClosedJaxpr, arguments: Sequence[_Jet], one_pass: bool) -> list[_Jet]:
    jaxpr: Jaxpr = program.jaxpr
    known = dict(zip(jaxpr.invars, arguments, strict=True))
    known |= {
        name: _Jet(value, {}) for name, value in zip(jaxpr.constvars, program.consts, strict=True)
    }

    def read(atom: Var | Literal) -> _Jet:
        return _Jet(atom.val, {}) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, [v for v in equation.invars if isinstance(v, Var)]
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
        elif name not in _LINEAR and _is_elementwise(equation):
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
