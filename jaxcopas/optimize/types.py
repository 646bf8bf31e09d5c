"""Names for the types that the solvers share. Importing them loads neither jaxopt nor optax."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol, TypeAlias, TypeVar, Union

from jax import Array

if TYPE_CHECKING:
    from optax import GradientTransformation

# Any pytrees: what an objective takes after x, and what it returns after its Hessian.
Argument = TypeVar("Argument")
Aux = TypeVar("Aux")

# An objective at one point: (value, gradient, Hessian, aux).
Evaluation: TypeAlias = tuple[Array, Array, Array, Aux]


class Minimiser(Protocol):
    """A jaxopt solver."""

    def run(self, init_params: Array, /) -> tuple[Array, object]: ...


# A jaxopt solver, its class or a `partial` of that class, or an optax transformation.
Optimiser: TypeAlias = Union[Minimiser, Callable[..., Minimiser], "GradientTransformation"]
# What `solver=` takes: an optimiser, or a name such as "newton" or "lbfgsb".
Solver: TypeAlias = str | Optimiser
