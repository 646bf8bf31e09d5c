"""A user's penalty, traced once so that a result keeps the penalty it was fitted with."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcopas.data.errors import InputError
from jaxcopas.likelihood.parameters import Parameters
from jaxcopas.runtime.guards import own_settings
from jaxcopas.runtime.identity import Formula

PenaltyFunction: TypeAlias = Callable[[Parameters[Array]], ArrayLike]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Penalty:
    """Arrays that the function closed over are data: they can change, or be differentiated.

    `uses_counts` says whether it reads N or α, which then cannot be profiled out.
    """

    constants: list[Array]
    formula: Formula = field(metadata={"static": True})
    uses_counts: bool = field(metadata={"static": True})

    def __call__(self, parameters: Parameters[Array]) -> Array:
        return self.formula(parameters, self.constants)


def traced_penalty(function: PenaltyFunction | None) -> Penalty | None:
    if function is None:
        return None
    if not callable(function):
        raise InputError(f"penalty must be a function of the parameters, not {function!r}")
    with own_settings():
        scalars = [jax.ShapeDtypeStruct((), jnp.float64)] * len(Parameters._fields)
        try:
            closed = jax.make_jaxpr(lambda *p: jnp.asarray(function(Parameters(*p)), float))(
                *scalars
            )
        except (TypeError, AttributeError, ValueError) as error:
            raise InputError(
                "penalty must be a JAX function of one argument with the fields "
                f"{', '.join(Parameters._fields)}; calling it gave: {str(error).splitlines()[0]}"
            ) from error
        if closed.out_avals[0].shape != ():
            raise InputError(
                f"penalty must return one number, not shape {closed.out_avals[0].shape}"
            )
        constants = [jnp.array(constant) for constant in closed.consts]
    jaxpr = closed.jaxpr
    read = [*jaxpr.outvars, *(v for equation in jaxpr.eqns for v in equation.invars)]
    uses_counts = any(v is count for v in read for count in jaxpr.invars[:2])
    return Penalty(constants, Formula(closed, "the penalty"), uses_counts)
