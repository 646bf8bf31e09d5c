"""What every selection model provides, with a default for all but its chance of publication.

The proof follows the power of the unit of y through each operation. NaN means "not a pure power".

A jump in π acts on the test that the study reported. The smooth rest of π acts on the effect that
a normal study would have shown at the same quantile, so its mean is the model's usual q.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from copy import copy
from functools import partial
from math import nan
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jaxcopas.data.checks import whole_number
from jaxcopas.data.errors import InputError
from jaxcopas.data.region import Bound, Region
from jaxcopas.display.numbers import listed
from jaxcopas.likelihood.outcomes import Outcome, Sampling
from jaxcopas.likelihood.parameters import Component, Own, Values, parameter_names
from jaxcopas.likelihood.quadrature import USUAL_BREAKS, normal_mean
from jaxcopas.likelihood.special import log, log_ndtr, ndtr
from jaxcopas.models.part import ROUNDING, Part, is_users
from jaxcopas.optimize.search import FastPath
from jaxcopas.runtime.identity import traced_digest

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


# Gauss–Hermite's three nodes and weights, for the mean of π over one discrete result.
_NODES, _WEIGHTS = np.array([-(3**0.5), 0, 3**0.5]), np.array([1, 4, 1]) / 6
# How far to each side of a jump π is read.
_BESIDE = 1e-9
_LEAST_CHANCE = 1e-100


def _of_one(
    model: "Model", jumps: Sequence[float], own: Own, outcome: Outcome
) -> tuple[Array, Array]:
    z, se, mean, tau2 = outcome.study.z, outcome.study.null_se, outcome.mean, outcome.tau2

    def chance(z: Array | np.ndarray) -> Array:
        return model.probability(own, z * se, se, mean, tau2)

    score, miss = outcome.score, model.miss(own, se, mean, tau2)
    as_normal = (mean + outcome.sd * (score.mean + jnp.sqrt(score.variance) * _NODES)) / se
    seen = chance(as_normal)
    if jumps:
        # Equal risks give z = 0 exactly, so there the rises up to the cut and after it both count.
        steps = [(cut, False, cut - _BESIDE, cut + _BESIDE * (cut != 0)) for cut in jumps]
        steps += [(cut, True, cut, _BESIDE) for cut in jumps if cut == 0]
        cuts, inclusive, before, after = np.array(steps).T
        rises, passed = chance(after) - chance(before), jnp.where(inclusive, z > cuts, z >= cuts)
        seen += (rises * passed).sum() - (rises * (as_normal[:, None] > cuts)).sum(axis=1)
        if_normal = ndtr((cuts * se - mean) / outcome.sd)
        miss += (rises * (outcome.below(cuts, inclusive > 0) - if_normal)).sum()
    return log(jnp.maximum((seen * _WEIGHTS).sum(), _LEAST_CHANCE)), miss


def chance_and_miss(
    model: "Model", jumps: Sequence[float], own: Own, outcome: Outcome
) -> tuple[Array, Array]:
    """log π and 1 − q. The model's formulas see one study and one set of parameters at a time."""
    arguments: tuple[list[Array], Sampling[Array], Array, Array]
    arguments = list(own), outcome.study, outcome.mean, outcome.tau2
    leaves, structure = jax.tree.flatten(arguments)

    def of_leaves(*values: Array) -> tuple[Array, Array]:
        parameters, study, mean, tau2 = jax.tree.unflatten(structure, values)
        return _of_one(model, jumps, parameters, study.given(mean, tau2))

    return jnp.vectorize(of_leaves)(*leaves)


_CHANCE = ("log_probability", "probability")
_SEARCH_SPACE = ("limits", "boxes", "from_variables", "to_variables", "starts", "placed")
# Each of these is derived from the methods listed beside it.
_DERIVED = dict.fromkeys((*_CHANCE, "given", "miss", "draw"), _CHANCE) | {
    "log_q": (*_CHANCE, "miss"),
    "selected": _CHANCE,
    "jumps": _CHANCE,
    "may_have_caveats": ("caveats",),
    "default_method": _CHANCE,
    "theta_allowance": _CHANCE,
    "fast_path": (*_CHANCE, "miss", "parameters", "names", *_SEARCH_SPACE),
}
# These are choices and not formulas, so a user's stands whatever becomes of π.
_CHOICES = ("default_method", "theta_allowance")


class Model(Part):
    """A selection model: π(y, s), the chance that a study with effect y is published.

    A subclass declares its `parameters` and gives `probability` or `log_probability` in JAX. It
    can then be fitted, simulated, averaged, plotted and reported. Every other method has a default,
    which a model may replace with something quicker or more exact. When a subclass changes π, what
    its parent derived from the old π goes back to those defaults.

    In each formula, `own` holds the model's parameters in their order. The other arguments
    broadcast: y ~ N(`mean`, `tau2` + `se`²).

    Attributes
    ----------
    favours
        "positive", "negative" or "either" if π has a direction, which the average may turn over.
    breaks
        The values of y/se at which π may jump, for the quadrature behind `miss`.
    resolution
        A whole number that multiplies that quadrature's nodes, for a π that turns sharply.
    curve
        The names of γ1 and γ2, if a study's chance of publication is q(s) = Φ(γ1 + γ2/s).
    least_likely
        Whose chance of publication `min_probability` bounds.
    selects
        False if every study is published.
    reworks_results
        True if results are changed before they appear. π is then the published density over the
        normal one, and may exceed 1.
    count_note
        A caveat on the number of studies, if the model has one.
    fast_path
        Derivatives in closed form, and other shortcuts for the search.

    Examples
    --------
    >>> class Fading(jc.models.Model):
    ...     parameters = [jc.models.Parameter("rate", 0, 3, without_bias=0, unselected=0)]
    ...
    ...     def probability(self, own, y, se, mean, tau2):
    ...         return 1 / (1 + own[0] * jax.nn.sigmoid(2 - y / se))
    >>> truth = {"rate": 3, "tau": 0, "theta": 0}
    >>> y, se, published = jc.simulate(0, truth, 1000, model=Fading())
    >>> bool(y[published].mean() > 0)
    True
    """

    favours = "any"
    breaks: tuple[float, ...] = USUAL_BREAKS
    resolution = 1
    curve: tuple[str, ...] = ()
    least_likely = "the average study"
    selects = True
    reworks_results = False
    count_note = ""
    fast_path: ClassVar[FastPath | None] = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()

        def depth(name: str) -> int:
            return next(index for index, base in enumerate(cls.__mro__) if name in vars(base))

        stale = [name for name in _DERIVED if depth(name) > min(map(depth, _DERIVED[name]))]
        for name in stale:
            default = vars(Model)[name]
            given = [vars(base).get(name, default) for base in filter(is_users, cls.__mro__)]
            chosen = [value for value in given if value is not default and name in _CHOICES]
            setattr(cls, name, chosen[0] if chosen else default)

    def _formulas(self) -> list[object]:
        def of_one_study(values: list[Array]) -> list[object]:
            y, se, mean, tau2 = values[:4]
            own, study = jnp.array(values[4:], float), (se[None], mean, tau2)
            arguments: dict[str, tuple[Array, ...]] = dict.fromkeys(_CHANCE, (own, y[None], *study))
            arguments |= dict.fromkeys(("miss", "log_q"), (own, *study))
            # The defaults follow from the others, and are slow to trace.
            given = [name for name in arguments if getattr(type(self), name) != vars(Model)[name]]
            return [getattr(self, name)(*arguments[name]) for name in given]

        computed = traced_digest(of_one_study, 4 + len(self.names))
        return [*super()._formulas(), computed, self.breaks, self.resolution]

    def probability(self, own: Own, y: Array, se: Array, mean: Array, tau2: Array) -> Array:
        """π."""
        return jnp.exp(self.log_probability(own, y, se, mean, tau2))

    def log_probability(self, own: Own, y: Array, se: Array, mean: Array, tau2: Array) -> Array:
        """log π, which is NaN where π is no probability."""
        chance = self.probability(own, y, se, mean, tau2)
        return jnp.where((chance <= 1 + ROUNDING) | self.reworks_results, jnp.log(chance), jnp.nan)

    def given(self, own: Own) -> Callable[[Array, Array, Array, Array], Array]:
        """`log_probability` for many studies in turn, after any work that they all share."""
        return partial(self.log_probability, own)

    def miss(self, own: Own, se: Array, mean: Array, tau2: Array) -> Array:
        """1 − q, where q(s) is the mean of π over y. By default it is found by quadrature."""

        def missed(z: Array, se: Array, mean: Array, tau2: Array, *own: Array) -> Array:
            return 1 - self.probability(own, z * se, se, mean, tau2)

        # If z is all that matters, any se will do, and the fixed nodes serve every study at once.
        same_for_all = depends_only_on_z(self.probability, len(own))
        study = list(jnp.ones(3)) if same_for_all else [se, mean, tau2]
        of_z = mean / se, jnp.sqrt(1 + tau2 / se**2)
        return normal_mean(missed, *of_z, self.breaks, self.resolution, *study, *own)

    def log_q(self, own: Own, se: Array, mean: Array, tau2: Array) -> Array:
        """log q."""
        return jnp.log1p(-self.miss(own, se, mean, tau2))

    @property
    def jumps(self) -> tuple[float, ...]:
        """Those of `breaks` at which π may jump, and not only turn."""
        return self.breaks

    def selected(self, own: Own, outcome: Outcome) -> tuple[Array, Array]:
        """log π and 1 − q for studies that have their own likelihood."""
        return chance_and_miss(self, self.jumps, own, outcome)

    def published(
        self, own: Own, study: Sampling[Array], mean: Array, tau2: Array
    ) -> tuple[Array, Array]:
        """log π + the log density of each such study's result, and 1 − q."""
        outcome = study.given(mean, tau2)
        log_chance, miss = self.selected(own, outcome)
        return log_chance + outcome.log_density, miss

    @property
    def default_method(self) -> str:
        """The likelihood that a fit maximises unless it is told: "full" or "conditional"."""
        return "full"

    def theta_allowance(self, held: Mapping[str, Values]) -> Values | float:
        """What else the adjusted rule divides θ's statistic by. NaN in `held` is left free."""
        return 1.0

    @property
    def work(self) -> int:
        """Roughly how many values `miss` handles for each study."""
        return 16 * self.resolution if type(self).miss is Model.miss else 1

    def draw(self, key: Array, own: Own, se: Array, mean: Array, tau: Array) -> tuple[Array, Array]:
        """Each study's effect, and a margin that is positive if the study is published."""
        between, within, lottery = jax.random.normal(key, (3, *se.shape))
        y = mean + tau * between + se * within
        return y, self.log_probability(own, y, se, mean, tau**2) - log_ndtr(lottery)

    def components(self, own: Own) -> Sequence[Component[Array]]:
        """The true effects as a mixture of normals."""
        return [(1.0, 0.0, 1.0)]

    def selection_params(self, own: Own) -> Own:
        """Those of the parameters that belong to `selection`."""
        return own

    @property
    def selection(self) -> "Model":
        """The model without any distribution of effects that was joined to it."""
        return self

    def with_selection(self, selection: "Model") -> "Model":
        """Another selection model with this one's distribution of effects."""
        return selection

    @property
    def region(self) -> dict[str, float]:
        """Which of `min_probability`, `max_slope` and `max_rho` limit it, and their defaults."""
        return {"min_probability": 0.001}

    def assumptions(self, region: Region) -> dict[str, str]:
        """What each bound of the region assumes, in words that follow "assuming that"."""
        share = f"at least {100 * region.min_probability:g}% of studies were published"
        return {"min_probability": f"{share} (min_probability)"} | super().assumptions(region)

    @property
    def unselected(self) -> np.ndarray | None:
        """The parameters at which every study is published, with NaN where any value will do."""
        values = np.array([self.parameter(name).unselected for name in self.names], float)
        # A subclass's bounds may leave out the value that it inherits.
        if narrowed := self.redeclared("lower", "upper"):
            low, high = self.usual_limits()
            if (np.isin(self.names, narrowed) & ((values < low) | (values > high))).any():
                return None
        return None if self.selects and np.isnan(values).all() else values

    def or_unselected(self, own: Values) -> Values:
        """Estimates, with values in place of those that have none under no selection."""
        if self.unselected is None:
            return own
        where = np.where if isinstance(own, np.ndarray) else jnp.where
        return where(own == own, own, np.nan_to_num(self.unselected))

    def without_bias(self) -> dict[str, float]:
        """Values at which a study's result has no bearing on its publication, if it has any."""
        return {p.name: p.without_bias for p in self.parameters if p.without_bias is not None}

    def unidentifying(self) -> list[str]:
        """The parameters that leave the others without meaning at 0, where a test is not χ²."""
        several = len(self.selection.names) > 1
        return [name for name, value in self.without_bias().items() if value == 0 and several]

    def placed(self, shares: np.ndarray, lower: Array, upper: Array, z: Array) -> Array:
        """The variables that the last columns of `starts` stand for, for studies with these z."""
        return lower + shares * (upper - lower)

    def imposed(
        self, chances: np.ndarray, slopes: np.ndarray, se: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Values to hold that give `least_likely` each of these chances, whatever the data say.

        Each chance has equally many entries, together. By default the number of studies is held,
        and the data decide which of them are missing.
        """
        return {"N": len(se) / chances}

    def caveats(self, y: np.ndarray, se: np.ndarray) -> list[str]:
        """What these studies cannot tell about the model."""
        return []

    def may_have_caveats(self, y: np.ndarray, se: np.ndarray, mask: np.ndarray) -> np.ndarray:
        """For padded data sets in NumPy or JAX arrays, false where `caveats` need not be asked."""
        return np.ones(len(y), bool)

    def turned_positive(self) -> Self:
        """The same model in favour of positive results."""
        if self.favours not in ("negative", "either"):
            return self
        turned = copy(self)
        object.__setattr__(turned, "favours", "positive")
        return turned.pinned()

    @property
    def averaged(self) -> "Model":
        """The model whose parameters `prior` gives."""
        return self

    @property
    def mechanism(self) -> str:
        """Its name among the mechanisms of the average."""
        return self.noun

    @property
    def title(self) -> str:
        """Its name at the head of a row or a sentence."""
        return self.noun[0].upper() + self.noun[1:]

    @property
    def principle(self) -> str:
        """What it says of publication, in words that follow "in which"."""
        return f"a study's chance of publication is a function with parameters {listed(self.names)}"

    @property
    def explanation(self) -> str:
        """Sentences on its parameters, for a report."""
        return ""

    def assumed(self, region: Region) -> list[str]:
        """What a paper should say was assumed, each in words that follow "that"."""
        return [words.partition(" (")[0] for words in self.assumptions(region).values()]


def checked_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise InputError(
            "model must be one such as jc.models.Copas(), Step(), Probit() or Custom(...), with "
            f"its brackets, not {model!r}"
        )
    model.check_settings()
    kind, names = type(model.selection), model.names
    if not isinstance(model, Hashable):
        raise InputError(f"{kind.__name__} must be hashable: make it a dataclass with frozen=True")
    if all(getattr(kind, name) is getattr(Model, name) for name in _CHANCE):
        raise InputError(f"{kind.__name__} must define probability or log_probability")
    whole_number(model.selection.resolution, "resolution")
    for name in names:
        if not isinstance(name, str) or (*parameter_names(names), "tau2").count(name) > 1:
            raise InputError(f"a parameter cannot be named {name!r}; choose another name")
        if (bound := model.parameter(name).bound) not in Bound.__members__:
            raise InputError(f"{name} has no bound named {bound!r}; leave that as 'bounds'")
    return model
