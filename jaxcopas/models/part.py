"""What selection models and distributions of effects share: parameters, declared by name.

The parameters are functions of independent uniform variables, and that is their prior. It is
written for selection in favour of positive results; the other direction turns the data over.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from copy import copy, deepcopy
from dataclasses import asdict, dataclass, fields, is_dataclass
from inspect import isfunction, isroutine
from math import inf
from typing import ClassVar, NamedTuple, Self, TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopas.data.errors import InputError
from jaxcopas.data.region import Numbers, Region
from jaxcopas.data.types import Record
from jaxcopas.likelihood.parameters import Own
from jaxcopas.optimize.variables import Scope
from jaxcopas.runtime.identity import Digest, digest

Share = TypeVar("Share", Array, np.ndarray)


def between(low: float | Share, high: float, share: Share) -> Share:
    return low + (high - low) * share


class PriorContext(NamedTuple):
    """What a prior may depend on: the extreme standard errors, the mean effect and τ².

    The last two are in units of the typical standard error.
    """

    least_se: Array
    most_se: Array
    effect: Array
    tau2: Array


@dataclass(frozen=True)
class Prior(ABC):
    """Its fields are all the numbers that define it, and are what a simulation study stores."""

    @property
    @abstractmethod
    def size(self) -> int:
        """How many uniform variables it takes."""

    @property
    @abstractmethod
    def words(self) -> str:
        """The prior for a reader, with U for a uniform variable."""

    @abstractmethod
    def parameters(self, uniform: Array, backdrop: PriorContext) -> Sequence[Array]:
        """The model's own parameters at these values of the uniform variables."""

    @property
    def far_peaks(self) -> tuple[tuple[float, ...], ...]:
        """Where other posterior peaks may lie, as moves in the effect, τ and its own variables."""
        return ()

    def log_plausibility(self, own: Own, backdrop: PriorContext) -> Array | float:
        """The logarithm of a factor, at most 1, that cuts implausible values out of the prior."""
        return 0.0

    def kept(self, uniform: np.ndarray, effect: np.ndarray | float, tau2: np.ndarray) -> float:
        """The mean of that factor over these draws from the priors: the share that it leaves."""
        return 1.0

    def record(self) -> Record:
        return asdict(self)


@dataclass(frozen=True)
class Uniform(Prior):
    """Each parameter is uniform over its own range, given as (name, low, high)."""

    ranges: tuple[tuple[str, float, float], ...]
    # Says the same as `ranges`, where a list of them would not be plain.
    wording: str = ""

    @property
    def size(self) -> int:
        return len(self.ranges)

    @property
    def words(self) -> str:
        each = (f"{name} is uniform from {low:g} to {high:g}" for name, low, high in self.ranges)
        return self.wording or ", ".join(each)

    def parameters(self, uniform: Share, backdrop: PriorContext | None = None) -> list[Share]:
        return [between(low, high, uniform[i]) for i, (_, low, high) in enumerate(self.ranges)]

    def record(self) -> Record:
        return {name: [low, high] for name, low, high in self.ranges}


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


@dataclass(frozen=True)
class _Pin:
    """A part with a user's code, as it was at one moment."""

    attributes: Digest
    formulas: Digest

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A copy may be changed, or opened where the code differs, so it gets None instead."""
        return type(None), ()


def is_users(kind: type) -> bool:
    """Whether a class comes from outside the package."""
    return kind is not object and not kind.__module__.startswith("jaxcopas.")


class Part:
    """Parameters, and the variables of order one that the solver moves in their place.

    Only `parameters` has to be given. Programs are compiled for a part, and shared by parts of one
    class whose attributes are equal and whose formulas compute the same.
    """

    # What sentences call it. Unless a class gives its own, that is the class's name.
    noun: ClassVar[str]

    def __init_subclass__(cls) -> None:
        cls.noun = vars(cls).get("noun", cls.__name__)
        # The comparison of a user's dataclass would see its fields, and not what its code reads.
        cls.__eq__ = Part.__eq__  # type: ignore[method-assign]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Part) or type(self) is not type(other):
            return False
        return self is other or self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self._settings().items())
        return f"{type(self).__name__}({settings})"

    def _settings(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_pin"}

    def _users_members(self) -> list[tuple[str, object]]:
        return [
            each for kind in filter(is_users, type(self).__mro__) for each in vars(kind).items()
        ]

    def _attributes(self) -> list[object]:
        """Its own, with its slots and those of the user's classes."""
        found: list[object] = [self._settings()]
        for name, member in self._users_members():
            if name == "starts":
                found.append(self.starts())
            elif not (name.startswith("__") or isroutine(member) or isinstance(member, property)):
                found.append((name, getattr(self, name, None)))
        return found

    def _formulas(self) -> list[object]:
        """What it declares and computes at this moment, wherever its code finds the numbers."""
        declared = [(each.name, each.start, each.unselected) for each in self.parameters]
        return [repr(declared), self.usual_limits()]

    def _identity(self) -> object:
        if not self.has_user_code:
            return vars(self)
        return vars(self).get("_pin") or _Pin(digest(self._attributes()), digest(self._formulas()))

    def pinned(self) -> Self:
        """A copy for one call and its results, which stays equal to what the part is now."""
        if not self.has_user_code:
            return self
        try:
            kept = deepcopy(self)
        except Exception:
            kept = copy(self)
        vars(kept)["_pin"] = _Pin(digest(self._attributes()), digest(kept._formulas()))
        return kept

    def require_unchanged(self) -> None:
        """Before a program is traced for it. No copy can keep the globals that its code reads."""
        if self.has_user_code:
            pin = vars(self)["_pin"] = self._identity()
            assert isinstance(pin, _Pin)
            pin.formulas.require_same(digest(self._formulas()), type(self).__name__)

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

    def refuse_redeclared(self, use: str, *settings: str) -> None:
        """For a built-in part whose `use` of its parameters cannot follow these settings."""
        for setting in settings:
            if names := self.redeclared(setting):
                raise InputError(
                    f"{type(self).__name__} changes `{setting}` for {names[0]}, but inherits "
                    f"a {use} that cannot follow it. Subclass jc.models.Model, or use Custom"
                )

    def check_settings(self) -> None:
        """Refuse what a user has set if it would otherwise be ignored."""
        members = dict(reversed(self._users_members()))
        defaults: dict[str, object] = {}
        if is_dataclass(self):
            defaults = {each.name: each.default for each in fields(self)}
        for name, default in defaults.items():
            given = members.get(name, default)
            is_plain = given is not default and not hasattr(given, "__get__")
            if (
                is_plain
                and np.ravel(np.asarray(given)).tolist() != np.ravel(getattr(self, name)).tolist()
            ):
                raise InputError(
                    f"{type(self).__name__} sets {name} = {given!r} in its class, where the "
                    f"argument of that name overrides it; call it with {name}={given!r}"
                )

    @property
    def region(self) -> dict[str, float]:
        """Which of `min_probability`, `max_slope` and `max_rho` limit it, and their defaults."""
        return {}

    @property
    def has_user_code(self) -> bool:
        """Whether its formulas come from outside the package, and so have to be checked."""
        return is_users(type(self))

    @property
    def fingerprint(self) -> str | None:
        """Text that tells its compiled programs from all others. Without it, none is stored."""
        return None if self.has_user_code else repr(self)

    @property
    def functions(self) -> Sequence[Callable[..., object]]:
        """The user's own code in it, which a simulation study watches for edits."""
        return [member for _, member in self._users_members() if isfunction(member)]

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

    def assumptions(self, region: Region) -> dict[str, str]:
        """What each bound of the region assumes, in words that follow "assuming that"."""
        words: dict[str, dict[str, None]] = {}
        for each in map(self.parameter, self.names):
            words.setdefault(each.bound, {})[each.assumes] = None
        return {bound: " and ".join(clauses) for bound, clauses in words.items()}

    def edges(self, x: Array, scope: Scope) -> dict[str, Array]:
        """Whether the free parameters, at these variables, lie on each bound of `assumptions`."""
        own, (low, high) = self.from_variables(x, scope), self._ends(scope)
        margin = ROUNDING * (high - low)
        reached = ((own <= low + margin) | (own >= high - margin)) & jnp.isnan(scope.held)
        bounds = [self.parameter(name).bound for name in self.names]
        return {bound: (reached & (np.array(bounds) == bound)).any() for bound in bounds}

    def degrees_of_freedom(self, names: Collection[str]) -> int:
        """How many restrictions it is to give values to these of its parameters."""
        return len(names)

    def is_fixed(self, own: np.ndarray) -> np.ndarray:
        """Which of these estimates, one row a parameter, are fixed by definition."""
        return np.zeros(own.shape, bool)

    def prior(self, region: Region) -> Prior:
        """Its prior in the average, given the average's `min_probability` and `max_rho`."""
        ranges = []
        for name, ends in zip(self.names, self.usual_limits().T.tolist(), strict=True):
            low, high = ends if (given := self.parameter(name).prior) is None else given
            if not -inf < low <= high < inf:
                raise InputError(f"the prior of {name} must be finite (low, high), not {low, high}")
            ranges.append((name, low, high))
        return Uniform(tuple(ranges))

    def boxes(self, scope: Scope) -> tuple[Array, Array]:
        """The region, in the solver's variables, as the lower and upper corners of some boxes."""
        return jnp.zeros((1, len(self.names))), jnp.full((1, len(self.names)), _SPAN)

    def _ends(self, scope: Scope) -> Array:
        if not np.isfinite(self.usual_limits()).all():
            raise InputError(f"the bounds of the {self.noun} model's parameters must be finite")
        return jnp.array(self.limits(scope.region), float).reshape(-1, 2).T

    def from_variables(self, x: Array, scope: Scope) -> Array:
        """The parameters that the solver's variables stand for."""
        low, high = self._ends(scope)
        return low + x * ((high - low) / _SPAN)

    def to_variables(self, own: Array, scope: Scope) -> Array:
        """The inverse of `from_variables`."""
        low, high = self._ends(scope)
        return (own - low) * (_SPAN / jnp.where(high > low, high - low, 1))

    def first_guess(self) -> np.ndarray:
        """Each parameter's `start`."""
        starts = np.array([self.parameter(name).start for name in self.names], float)
        middles = np.nan_to_num(self.usual_limits() / 2).sum(axis=0)
        return np.where(np.isnan(starts), middles, starts)

    def starts(self) -> np.ndarray:
        """One row a climb in each box: the first guess, evenly spread points and the corners.

        The columns are θ's shift in standard deviations of the effects, τ² as a multiple of its
        moment estimate, and each variable as a share of the way across its box.
        """
        size, (low, high) = len(self.names), self.usual_limits()
        given = (self.first_guess() - low) / np.where(high > low, high - low, 1)
        effects = itertools.cycle([(0, 1), (0, 0), (-1, 2), (1, 2)])
        shares = given, given, *spread_evenly(size, 4 * size + 2)
        rows = [(*next(effects), *each) for each in shares]
        # Strong selection, which often has a peak of its own, lies near a corner.
        corners = itertools.islice(itertools.product((0.02, 0.98), repeat=size), 8)
        return np.array(rows + [(0, tau2, *corner) for corner in corners for tau2 in (0, 1)])


def spread_evenly(size: int, count: int) -> np.ndarray:
    """Points in the unit cube of this size, one a row, by Roberts's sequence."""
    root = 2.0
    for _ in range(30):
        root = (1 + root) ** (1 / (size + 1))
    return (0.5 + np.arange(1, count + 1)[:, None] / root ** np.arange(1, size + 1)) % 1
