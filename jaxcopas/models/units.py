"""Whether a chance of publication depends on a study only through z = y/se.

The proof follows the power of the unit of y through each operation. NaN means "not a pure power".
"""

from collections.abc import Callable, Sequence
from math import nan

import jax
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal

_KEEP_THE_POWER = {"neg", "abs", "convert_element_type", "reshape", "squeeze", "broadcast_in_dim"}
_COMPARISONS = {"lt", "le", "gt", "ge"}


def _of_operation(operation: JaxprEqn, powers: Sequence[float]) -> Sequence[float]:
    name, results = operation.primitive.name, len(operation.outvars)
    if all(power == 0 for power in powers):
        return [0] * results
    if name == "jit":
        return _of_program(operation.params["jaxpr"].jaxpr, powers)
    if name in ("mul", "div"):
        return [powers[0] + powers[1] if name == "mul" else powers[0] - powers[1]]
    if name in _COMPARISONS and powers[0] == powers[1]:
        return [0]
    return powers if name in _KEEP_THE_POWER else [nan] * results


def _of_program(program: Jaxpr, powers: Sequence[float]) -> list[float]:
    known = dict(zip(program.invars, powers, strict=True)) | dict.fromkeys(program.constvars, 0)

    def read(variables: Sequence[object]) -> list[float]:
        return [0 if isinstance(each, Literal) else known[each] for each in variables]  # type: ignore[index]

    for operation in program.eqns:
        found = _of_operation(operation, read(operation.invars))
        known.update(zip(operation.outvars, found, strict=True))
    return read(program.outvars)


def depends_only_on_z(probability: Callable[..., Array], parameters: int) -> bool:
    """For ``probability(own, y, se, mean, tau2)``. False if it cannot be shown."""
    program = jax.make_jaxpr(probability)(list(np.ones(parameters)), *np.ones(4))
    return _of_program(program.jaxpr, [*[0] * parameters, 1, 1, nan, nan]) == [0]
