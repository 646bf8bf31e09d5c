"""What every selection model provides, with a default for all but its chance of publication."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopas.data.checks import whole_number
from jaxcopas.data.errors import InputError
from jaxcopas.data.region import Bound, Region
from jaxcopas.display.numbers import listed
from jaxcopas.likelihood.outcomes import Outcome, Sampling
from jaxcopas.likelihood.parameters import Component, Params, Values, parameter_names
from jaxcopas.likelihood.quadrature import USUAL_BREAKS, depends_only_on_z, normal_mean
from jaxcopas.likelihood.special import log, log_ndtr, ndtr
from jaxcopas.models.formulas import StudyFormula
from jaxcopas.models.part import ROUNDING, Parameter, Part, noun_of, redeclared, usual_limits
from jaxcopas.models.priors import Prior
from jaxcopas.models.trees import PyTree, entries, trees_of
from jaxcopas.models.user_code import FORMULAS, check_settings, is_users
from jaxcopas.optimize.model import FastPath

# Gauss–Hermite's three nodes and weights, for the mean of π over one discrete result.
_NODES, _WEIGHTS = np.array([-(3**0.5), 0, 3**0.5]), np.array([1, 4, 1]) / 6
# How far to each side of a jump π is read.
_BESIDE = 1e-9
_LEAST_CHANCE = 1e-100


def _of_one(
    model: "Model", jumps: Sequence[float], params: Params, outcome: Outcome
) -> tuple[Array, Array]:
    """A jump in π acts on the test that the study reported.

    The smooth rest of π acts on the effect that a normal study would have shown at the same
    quantile, so its mean is the model's usual q.
    """
    z, se, mean, tau2 = outcome.study.z, outcome.study.null_se, outcome.mean, outcome.tau2

    def chance(z: Array | np.ndarray) -> Array:
        return model.probability(params, z * se, se, mean, tau2)

    score, miss = outcome.score, model.miss(params, se, mean, tau2)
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
    model: "Model", jumps: Sequence[float], params: Params, outcome: Outcome
) -> tuple[Array, Array]:
    """log π and 1 − q. The model's formulas see one study and one set of parameters at a time."""
    arguments: tuple[list[Array], Sampling[Array], Array, Array]
    arguments = list(params), outcome.study, outcome.mean, outcome.tau2
    leaves, structure = jax.tree.flatten(arguments)

    def of_leaves(*values: Array) -> tuple[Array, Array]:
        parameters, study, mean, tau2 = jax.tree.unflatten(structure, values)
        return _of_one(model, jumps, parameters, study.given(mean, tau2))

    return jnp.vectorize(of_leaves)(*leaves)


class Description(NamedTuple):
    """A model in words.

    Attributes
    ----------
    noun
        What sentences call it, as in "the step model".
    name
        Its name among the models of the average, as in "step at 0.025".
    principle
        What it says of publication, in words that follow "in which".
    assumptions
        What each bound of the region assumes, in words that follow "assuming that".
    explanation
        Sentences on its parameters, for a report.
    least_likely
        Whose chance of publication `min_probability` bounds.
    count_note
        A caveat on the number of studies, if the model has one.
    for_a_paper
        Other words for `assumed`, where those of `assumptions` leave out a number.
    caveats
        What studies with these y and se cannot tell about the model.
    may_have_caveats
        For the y, se and mask of padded data sets, in NumPy or JAX arrays: false where `caveats`
        has nothing to say. None if it never has.
    """

    noun: str
    name: str
    principle: str
    assumptions: dict[str, str]
    explanation: str = ""
    least_likely: str = "the average study"
    count_note: str = ""
    for_a_paper: Sequence[str] = ()
    caveats: Callable[[np.ndarray, np.ndarray], list[str]] = lambda y, se: []
    may_have_caveats: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray] | None = None

    @property
    def title(self) -> str:
        """`noun` at the head of a row or a sentence."""
        return self.noun[0].upper() + self.noun[1:]

    @property
    def assumed(self) -> list[str]:
        """What a paper should say was assumed, each in words that follow "that"."""
        plain = [words.partition(" (")[0] for words in self.assumptions.values()]
        return list(self.for_a_paper or plain)


def stated_bounds(part: Part) -> dict[str, str]:
    """What its parameters say that their bounds assume, by the name of each bound."""
    words: dict[str, dict[str, None]] = {}
    for each in part.parameters:
        words.setdefault(each.bound, {})[each.assumes] = None
    return {bound: " and ".join(clauses) for bound, clauses in words.items()}


_CHANCE = ("log_probability", "probability")
# Each of these is derived from the methods listed beside it.
_DERIVED = dict.fromkeys((*_CHANCE, "given", "miss", "draw"), _CHANCE) | {
    "log_q": (*_CHANCE, "miss"),
    "selected": _CHANCE,
    "default_method": _CHANCE,
    "theta_allowance": _CHANCE,
    "fast_path": (*_CHANCE, "miss", "parameters", "space", "starts"),
}
# These are choices and not formulas, so a user's stands whatever becomes of π.
_CHOICES = ("default_method", "theta_allowance")


class Model(Part):
    """A selection model: π(y, s), the chance that a study with effect y is published.

    A subclass declares its `parameters` and gives `probability` or `log_probability` in JAX. It
    can then be fitted, simulated, averaged, plotted and reported. Every other method has a default,
    which a model may replace with something quicker or more exact. When a subclass changes π, what
    its parent derived from the old π goes back to those defaults.

    In each formula, `params` holds the model's parameters in their order, each in the form of its
    `start`. The other arguments broadcast: y ~ N(`mean`, `tau2` + `se`²).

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
    selects
        False if every study is published as it is.
    reworks_results
        True if results are changed before they appear. π is then the published density over the
        normal one, and may exceed 1.
    relative_weights
        True if π is known only up to a factor, and so may exceed 1. It then has the conditional
        likelihood alone, and no N or α.
    fast_path
        Derivatives in closed form, and other shortcuts for the search.

    Examples
    --------
    >>> class Fading(jc.models.Model):
    ...     parameters = [jc.models.Parameter("rate", 0, 3, without_bias=0, unselected=0)]
    ...
    ...     def probability(self, params, y, se, mean, tau2):
    ...         return 1 / (1 + params[0] * jax.nn.sigmoid(2 - y / se))
    >>> truth = {"rate": 3, "tau": 0, "theta": 0}
    >>> y, se, published = jc.simulate(0, truth, 1000, model=Fading())
    >>> bool(y[published].mean() > 0)
    True
    """

    favours = "any"
    breaks: tuple[float, ...] = USUAL_BREAKS
    resolution = 1
    curve: tuple[str, ...] = ()
    selects = True
    reworks_results = False
    relative_weights = False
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

    def _declared(self) -> list[object]:
        return [*super()._declared(), self.breaks, self.resolution, self.relative_weights]

    def _traced(self, float64: bool) -> tuple[Sequence[Parameter], Mapping[str, StudyFormula]]:
        flat = [entry for each in self.parameters for entry in entries(each)]
        # The defaults follow from the others, and are slow to trace.
        given = (name for name in FORMULAS if getattr(type(self), name) != vars(Model)[name])
        return flat, {name: found for name in given if (found := self._formula(name, float64))}

    def _formula(self, name: str, float64: bool) -> StudyFormula | None:
        method, what = getattr(self, name), f"{type(self).__name__}.{name}"
        form = list(trees_of(self).values()), 4 if name in _CHANCE else 3, what, float64

        def of_vectors(params: list[PyTree], *study: Array) -> Array:
            *by_study, mean, tau2 = study
            are_numbers = all(getattr(each, "shape", None) == () for each in params)
            given = jnp.array(params, float) if are_numbers else params
            return method(given, *(each[None] for each in by_study), mean, tau2)

        # Single numbers give the leanest program, but a formula may count on getting arrays.
        with suppress(Exception):
            return StudyFormula(method, *form)
        try:
            return StudyFormula(of_vectors, *form)
        except Exception as error:
            raise InputError(
                f"{what} must be a JAX function that gives one number for each study. Calling it "
                f"raised {type(error).__name__}: {str(error).partition(chr(10))[0]}"
            ) from error

    def probability(self, params: Params, y: Array, se: Array, mean: Array, tau2: Array) -> Array:
        """π."""
        return jnp.exp(self.log_probability(params, y, se, mean, tau2))

    def log_probability(
        self, params: Params, y: Array, se: Array, mean: Array, tau2: Array
    ) -> Array:
        """log π, which is NaN where π is no probability."""
        chance = self.probability(params, y, se, mean, tau2)
        may_exceed_one = self.reworks_results or self.relative_weights
        return jnp.where((chance <= 1 + ROUNDING) | may_exceed_one, jnp.log(chance), jnp.nan)

    def given(self, params: Params) -> Callable[[Array, Array, Array, Array], Array]:
        """`log_probability` for many studies in turn, after any work that they all share."""
        return partial(self.log_probability, params)

    def miss(self, params: Params, se: Array, mean: Array, tau2: Array) -> Array:
        """1 − q, where q(s) is the mean of π over y. By default it is found by quadrature."""

        # One vector for all studies is left whole, since a long one is slow to take apart.
        by_study = () if isinstance(params, Array) and params.ndim == 1 else params

        def missed(z: Array, se: Array, mean: Array, tau2: Array, *its_own: Array) -> Array:
            return 1 - self.probability(its_own or params, z * se, se, mean, tau2)

        # If z is all that matters, any se will do, and the fixed nodes serve every study at once.
        same_for_all = depends_only_on_z(self.probability, len(params))
        study = list(jnp.ones(3)) if same_for_all else [se, mean, tau2]
        of_z = mean / se, jnp.sqrt(1 + tau2 / se**2)
        rule = self.breaks, self.resolution
        return normal_mean(missed, *of_z, *rule, *study, *by_study, in_stages=self.has_user_code)

    def log_q(self, params: Params, se: Array, mean: Array, tau2: Array) -> Array:
        """log q."""
        return jnp.log1p(-self.miss(params, se, mean, tau2))

    def selected(self, params: Params, outcome: Outcome) -> tuple[Array, Array]:
        """log π and 1 − q for studies that have their own likelihood."""
        return chance_and_miss(self, self.breaks, params, outcome)

    @property
    def loses_studies(self) -> bool:
        """Whether a study can go unpublished. A model that only reworks results says False."""
        return self.selects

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

    def draw(
        self, key: Array, params: Params, se: Array, mean: Array, tau: Array
    ) -> tuple[Array, Array]:
        """Each study's effect, and a margin that is positive if the study is published."""
        between, within, lottery = jax.random.normal(key, (3, *se.shape))
        y = mean + tau * between + se * within
        return y, self.log_probability(params, y, se, mean, tau**2) - log_ndtr(lottery)

    def components(self, params: Params) -> Sequence[Component[Array]]:
        """The true effects as a mixture of normals."""
        return [(1.0, 0.0, 1.0)]

    @property
    def selection(self) -> "Model":
        """The model without any distribution of effects that was joined to it."""
        return self

    @property
    def region(self) -> dict[str, float]:
        """Which of `min_probability`, `max_slope` and `max_rho` limit it, and their defaults."""
        return {} if self.relative_weights else {"min_probability": 0.001}

    def prior(self, region: Region) -> Prior:
        """Its prior in the average."""
        require_chances(self, "the average")
        return super().prior(region)

    @property
    def unselected(self) -> np.ndarray | None:
        """The parameters at which every study is published, with NaN where any value will do."""
        values = np.array([each.unselected for each in self.parameters], float)
        # A subclass's bounds may leave out the value that it inherits.
        if narrowed := redeclared(self.selection, "lower", "upper"):
            low, high = usual_limits(self)
            if (np.isin(self.names, narrowed) & ((values < low) | (values > high))).any():
                return None
        return (
            None if self.relative_weights or (self.selects and np.isnan(values).all()) else values
        )

    def _default_starts(self, held: tuple[str, ...]) -> np.ndarray:
        """With two more, for a peak at which the studies are the tail of a wide distribution."""
        usual = super()._default_starts(held)
        shares = np.where(np.isin(self.names, held), usual[0, 2:], 0.5)
        return np.vstack([usual, [(shift, 40, *shares) for shift in (-5, 5)]])

    def degrees_of_freedom(self, names: Collection[str]) -> int:
        """How many restrictions it is to give values to these of its parameters."""
        return len(names)

    def is_fixed(self, params: np.ndarray) -> np.ndarray:
        """Which of these estimates, one row a parameter, are fixed by definition."""
        return np.zeros(params.shape, bool)

    def imposed(
        self, chances: np.ndarray, slopes: np.ndarray, se: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Values to hold that give the least likely study each chance, whatever the data say.

        Each chance has equally many entries, together. By default the number of studies is held,
        and the data decide which of them are missing.
        """
        require_chances(self, "imposing a chance of publication")
        return {"N": len(se) / chances}

    def describe(self, region: Region | None = None) -> Description:
        """What summaries and reports say of it, in this region or in its default one."""
        least = (region or Region(**self.region)).min_probability
        share = f"at least {100 * least:g}% of studies were published (min_probability)"
        function = f"a function with parameters {listed(self.names)}" if self.names else "fixed"
        usual = Description(
            noun=noun_of(self),
            name=noun_of(self),
            principle=f"a study's chance of publication is {function}",
            assumptions={"min_probability": share} | stated_bounds(self),
        )
        if not self.relative_weights:
            return usual
        return usual._replace(
            principle=f"a study's relative chance of publication is {function}",
            assumptions=stated_bounds(self),
            count_note="The weights are only relative, so they say nothing of how many studies "
            "are missing.",
        )


def require_chances(model: Model, use: str) -> None:
    """Refuse relative weights for a `use` that depends on their scale."""
    if model.relative_weights:
        raise InputError(
            f"{use} needs chances of publication, but this model has only relative weights. Scale "
            "them to at most 1"
        )


def may_be_relative(model: object) -> bool:
    """Whether a user's π could be read as relative weights: no built-in region limits it."""
    if not isinstance(model, Model) or not model.selection.has_user_code:
        return False
    return type(model.selection).region is Model.region and not model.reworks_results


def or_unselected(model: Model, params: Values) -> Values:
    """Estimates, with values in place of those that have none under no selection."""
    if model.unselected is None:
        return params
    where = np.where if isinstance(params, np.ndarray) else jnp.where
    return where(params == params, params, np.nan_to_num(model.unselected))


def checked_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise InputError(
            "model must be one such as jc.models.Copas(), Step(), Probit() or Custom(...), with "
            f"its brackets, not {model!r}"
        )
    check_settings(model)
    kind, names = type(model.selection), model.names
    if not isinstance(model, Hashable):
        raise InputError(f"{kind.__name__} must be hashable: make it a dataclass with frozen=True")
    if all(getattr(kind, name) is getattr(Model, name) for name in _CHANCE):
        raise InputError(f"{kind.__name__} must define probability or log_probability")
    if model.relative_weights and not may_be_relative(model):
        raise InputError(f"{kind.__name__} cannot have relative_weights; subclass jc.models.Model")
    whole_number(model.selection.resolution, "resolution")
    for each in model.parameters:
        name, bound = each.name, each.bound
        if not isinstance(name, str) or (*parameter_names(names), "tau2").count(name) > 1:
            raise InputError(f"a parameter cannot be named {name!r}; choose another name")
        if bound not in Bound.__members__:
            raise InputError(f"{name} has no bound named {bound!r}; leave that as 'bounds'")
    return model
