"""A user's penalty, traced once so that a result keeps the penalty it was fitted with."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr
from jax.typing import ArrayLike

from jaxcopas.data.errors import InputError
from jaxcopas.likelihood.parameters import Parameters
from jaxcopas.runtime.guards import own_settings

PenaltyFunction: TypeAlias = Callable[[Parameters[Array]], ArrayLike]


@dataclass(frozen=True)
class _PenaltyFormula:
    """Compared by its lowered text, so an equal penalty reuses the compiled search."""

    text: str
    uses_counts: bool
    jaxpr: Jaxpr = field(compare=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Penalty:
    """Arrays that the function closed over are data: they can change, or be differentiated."""

    constants: list[Array]
    formula: _PenaltyFormula = field(metadata={"static": True})

    @property
    def uses_counts(self) -> bool:
        """Whether it reads N or α, which then cannot be profiled out."""
        return self.formula.uses_counts

    def __call__(self, parameters: Parameters[Array]) -> Array:
        return jax.core.eval_jaxpr(self.formula.jaxpr, self.constants, *parameters)[0]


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
        jaxpr = closed.jaxpr
        shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in jaxpr.constvars]  # type: ignore[attr-defined]
        program = jax.jit(lambda c, *p: jax.core.eval_jaxpr(jaxpr, c, *p), keep_unused=True)
        text = program.lower(shapes, *scalars).as_text()
        constants = [jnp.array(constant) for constant in closed.consts]
    read = [*jaxpr.outvars, *(v for equation in jaxpr.eqns for v in equation.invars)]
    uses_counts = any(v is count for v in read for count in jaxpr.invars[:2])
    return Penalty(constants, _PenaltyFormula(text, uses_counts, jaxpr))
