"""What selection models and distributions of effects share: parameters, declared by name."""

import itertools
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from math import inf
from typing import ClassVar, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopas.data.errors import InputError
from jaxcopas.data.region import Numbers, Region
from jaxcopas.data.types import Record
from jaxcopas.models.priors import Prior, Uniform
from jaxcopas.models.user_code import Compiled, is_users
from jaxcopas.optimize.variables import Scope

Limit: TypeAlias = float | Callable[[Region], Numbers]

# By default the solver's variables run from 0 to this between a parameter's bounds.
_SPAN = 4.0
ROUNDING = 1e-12


@dataclass(frozen=True)
class Parameter:
    """One parameter of a model, declared by name.

    Attributes
    ----------
    name
        What results, `hold` and `confint` call it.
    lower, upper
        The bounds of the search: finite numbers, or functions of the fit's `Region`.
    label
        What it means, for tables.
    start
        A first guess. By default the middle of the bounds.
    bound, assumes
        The name that results give these bounds, and what they assume, in words that follow
        "assuming that".
    possible
        The values that have a meaning, which `simulate` accepts even outside the bounds.
    without_bias
        Its value when a study's result has no bearing on publication, for `bias_test`.
    unselected
        Its value when every study is published, if the model can say that.
    prior
        The range of its uniform prior in the average. By default the bounds.
    rough_error
        The first step toward an interval's end. By default a twentieth of the bounds' range.

    Examples
    --------
    >>> jc.models.Parameter("weight", 0.01, 1, label="Chance if not significant").upper
    1
    """

    name: str
    lower: Limit
    upper: Limit
    label: str = "Selection"
    start: float | None = None
    bound: str = "bounds"
    assumes: str = "the model's parameters lie within the bounds given"
    possible: tuple[float, float] = (-inf, inf)
    without_bias: float | None = None
    unselected: float | None = None
    prior: tuple[float, float] | None = None
    rough_error: float | None = None


class Part(Compiled):
    """A selection model or a distribution of effects, as far as its parameters go.

    Only `parameters` has to be given.
    """

    # What sentences call it. Unless a class gives its own, that is the class's name.
    noun: ClassVar[str]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.noun = vars(cls).get("noun", cls.__name__)

    def _formulas(self) -> list[object]:
        declared = [(each.name, each.start, each.unselected) for each in self.parameters]
        return [repr(declared), self.usual_limits()]

    @property
    def parameters(self) -> Sequence[Parameter]:
        """Its own parameters, in the order in which its formulas receive them."""
        return ()

    @property
    def names(self) -> tuple[str, ...]:
        """The names of `parameters`."""
        return tuple(parameter.name for parameter in self.parameters)

    def parameter(self, name: str) -> Parameter:
        """The declaration of one of `names`."""
        declared = {parameter.name: parameter for parameter in self.parameters}
        return declared.get(name, Parameter(name, -inf, inf))

    def redeclared(self, *settings: str) -> list[str]:
        """The parameters to which a user's subclass of a built-in part gives other such settings.

        The built-in part's own search and prior may not read them.
        """
        ours = (vars(kind) for kind in type(self).__mro__ if not is_users(kind))
        inherited = next(members["parameters"] for members in ours if "parameters" in members)
        if isinstance(inherited, property):
            inherited = inherited.__get__(self)
        if not (is_users(type(self)) and inherited):
            return []
        usual, region = {each.name: each for each in inherited}, Region(**self.region)

        def value(parameter: Parameter | None, setting: str) -> object:
            given = getattr(parameter, setting, None)
            return np.asarray(given(region) if callable(given) else given).tolist()

        return [
            each.name
            for each in self.parameters
            if any(value(each, s) not in (None, value(usual.get(each.name), s)) for s in settings)
        ]

    @property
    def region(self) -> dict[str, float]:
        """Which of `min_probability`, `max_slope` and `max_rho` limit it, and their defaults."""
        return {}

    def record(self) -> Record:
        """Its name and settings, for JSON."""
        plain = str | int | float | tuple | list | np.ndarray
        settings = {name: value for name, value in vars(self).items() if isinstance(value, plain)}
        return {"name": self.noun.lower(), **settings}

    def limits(self, region: Region) -> list[tuple[Numbers, Numbers]]:
        """The lowest and highest value of each parameter."""

        def value(limit: Limit) -> Numbers:
            return limit(region) if callable(limit) else limit

        return [(value(each.lower), value(each.upper)) for each in self.parameters]

    def usual_limits(self) -> np.ndarray:
        """`limits` in the default region, as a row of lowest and a row of highest values."""
        return np.array(self.limits(Region(**self.region)), float).reshape(-1, 2).T

    def degrees_of_freedom(self, names: Collection[str]) -> int:
        """How many restrictions it is to give values to these of its parameters."""
        return len(names)

    def is_fixed(self, params: np.ndarray) -> np.ndarray:
        """Which of these estimates, one row a parameter, are fixed by definition."""
        return np.zeros(params.shape, bool)

    def prior(self, region: Region) -> Prior:
        """Its prior in the average, given the average's `min_probability` and `max_rho`."""
        ranges = []
        for name, ends in zip(self.names, self.usual_limits().T.tolist(), strict=True):
            low, high = ends if (given := self.parameter(name).prior) is None else given
            if not -inf < low <= high < inf:
                raise InputError(f"the prior of {name} must be finite (low, high), not {low, high}")
            ranges.append((name, low, high))
        return Uniform(tuple(ranges))

    def space(self, scope: Scope) -> "SearchSpace":
        """The variables that the solver moves in place of the parameters, in one problem."""
        return SearchSpace(self, scope)

    def first_guess(self) -> np.ndarray:
        """Each parameter's `start`."""
        starts = np.array([self.parameter(name).start for name in self.names], float)
        middles = np.nan_to_num(self.usual_limits() / 2).sum(axis=0)
        return np.where(np.isnan(starts), middles, starts)

    def starts(self) -> np.ndarray:
        """One row a start in each box: the first guess, evenly spread points and the corners.

        The columns are θ's shift in standard deviations of the effects, τ² as a multiple of its
        moment estimate, and each variable as a share of the way across its box.
        """
        size, (low, high) = len(self.names), self.usual_limits()
        given = (self.first_guess() - low) / np.where(high > low, high - low, 1)
        effects = itertools.cycle([(0, 1), (0, 0), (-1, 2), (1, 2)])
        shares = given, given, *spread_evenly(size, 4 * size + 2)
        rows = [(*next(effects), *each) for each in shares]
        # Strong selection, which often has a local optimum of its own, lies near a corner.
        corners = itertools.islice(itertools.product((0.02, 0.98), repeat=size), 8)
        return np.array(rows + [(0, tau2, *corner) for corner in corners for tau2 in (0, 1)])


@dataclass(frozen=True, eq=False)
class SearchSpace:
    """Variables of order one that stand for a part's parameters, and the region as boxes in them.

    By default each variable runs evenly between its parameter's bounds.
    """

    part: Part
    scope: Scope

    def _ends(self) -> Array:
        """The parameters' bounds, as a row of lowest and a row of highest values."""
        if not np.isfinite(self.part.usual_limits()).all():
            noun = self.part.noun
            raise InputError(f"the bounds of the {noun} model's parameters must be finite")
        return jnp.array(self.part.limits(self.scope.region), float).reshape(-1, 2).T

    def boxes(self) -> tuple[Array, Array]:
        """The region, in the solver's variables, as the lower and upper corners of some boxes."""
        return jnp.zeros((1, len(self.part.names))), jnp.full((1, len(self.part.names)), _SPAN)

    def from_variables(self, x: Array) -> Array:
        """The parameters that the solver's variables stand for."""
        low, high = self._ends()
        return low + x * ((high - low) / _SPAN)

    def to_variables(self, params: Array) -> Array:
        """The inverse of `from_variables`."""
        low, high = self._ends()
        return (params - low) * (_SPAN / jnp.where(high > low, high - low, 1))

    def edges(self, x: Array) -> dict[str, Array]:
        """Whether the free parameters, at these variables, lie on each named bound."""
        params, (low, high) = self.from_variables(x), self._ends()
        margin = ROUNDING * (high - low)
        free = jnp.isnan(self.scope.held)
        reached = free & ((params <= low + margin) | (params >= high - margin))
        bounds = [self.part.parameter(name).bound for name in self.part.names]
        return {bound: (reached & (np.array(bounds) == bound)).any() for bound in bounds}

    def placed(self, shares: np.ndarray, lower: Array, upper: Array, z: Array) -> Array:
        """The variables that the shares in `Part.starts` stand for, for studies with these z."""
        return lower + shares * (upper - lower)


def refuse_redeclared(part: Part, use: str, *settings: str) -> None:
    """For a built-in part whose `use` of its parameters cannot follow these settings."""
    for setting in settings:
        if names := part.redeclared(setting):
            raise InputError(
                f"{type(part).__name__} changes `{setting}` for {names[0]}, but inherits "
                f"a {use} that cannot follow it. Subclass jc.models.Model, or use Custom"
            )


def spread_evenly(size: int, count: int) -> np.ndarray:
    """Points in the unit cube of this size, one a row, by Roberts's sequence."""
    root = 2.0
    for _ in range(30):
        root = (1 + root) ** (1 / (size + 1))
    return (0.5 + np.arange(1, count + 1)[:, None] / root ** np.arange(1, size + 1)) % 1
