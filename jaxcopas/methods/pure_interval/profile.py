"""What an interval is asked, and the searches of the profile likelihood that answer it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from operator import itemgetter
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopas.inference import calibration as rules
from jaxcopas.inference.options import Options
from jaxcopas.inference.ranges import Range, rough_errors
from jaxcopas.models.recipe import Recipe
from jaxcopas.search.peaks import Climbs, chosen
from jaxcopas.search.penalty import Penalty
from jaxcopas.search.problem import Effort, Peak, Problem, Region

Tree = TypeVar("Tree")

# The places of the two likelihoods in a pair.
OWN, OTHER = range(2)


class Question(NamedTuple):
    """All that a compiled interval depends on, but for the shapes."""

    recipe: Recipe
    slopes: tuple[str, ...]
    method: str
    held: frozenset[str]
    name: str
    calibration: str


def entry(tree: Tree, index: int | Array) -> Tree:
    return jax.tree.map(itemgetter(index), tree)


def best_peaks(climbs: Climbs) -> Peak[Array]:
    """The highest peak of each of some problems."""
    return chosen(climbs.peaks, climbs.best)


@dataclass(frozen=True, eq=False)
class TracedProfile:
    """One parameter's profile likelihood. The shared formulas see a block of one data set."""

    question: Question
    problem: Problem
    penalty: Penalty | None
    critical: Array

    @cached_property
    def options(self) -> Options:
        recipe, slopes, method, held, *_ = self.question
        hold = dict.fromkeys(held, np.full(1, np.nan))
        return Options(recipe.model, Region(), slopes, method, hold, penalty=self.penalty)

    @property
    def column(self) -> int:
        return self.options.names.index(self.question.name)

    @property
    def uses_both(self) -> bool:
        return rules.uses_both(self.options, [self.question.name], self.question.calibration)

    @cached_property
    def climbs(self) -> Callable[[Problem], Climbs]:
        """Of some `problems`. With jit, asking for its shapes does not trace it a second time."""
        return jax.jit(jax.vmap(self.question.recipe.search(self.penalty).climbs))

    def _block(self) -> tuple[tuple[Array, Array, Array], Array]:
        y, se, mask, x = self.problem[:4]
        x = jnp.empty((len(y), 0)) if x is None else x
        return (y[None], se[None], mask[None]), x[None]

    def extent(self) -> Range[Array]:
        options, name, sizes = self.options, self.question.name, self.problem.mask.sum()[None]
        errors = rough_errors(options, name, *self._block())
        return Range(options, name, self.problem.region, sizes, errors)

    def cuts(self, fit: Peak[Array]) -> Array:
        """√(twice the drop) at the ends, shape (likelihoods, sides), given the fit's own peak."""
        critical = self.critical[self.problem.mask.sum()]
        if self.question.calibration == "chi2":
            return jnp.full((2, 2), jnp.sqrt(critical))
        studies = rules.balance(
            *self._block(), fit.parameters[None, self.options.names.index("tau")]
        )
        held = dict(zip(self.options.names, self.problem.held[:, None], strict=True))
        allowance = partial(rules.allowance, self.options, [self.question.name], studies, held)
        both = [[allowance(own, above)[0] for above in (False, True)] for own in (True, False)]
        return jnp.sqrt(jnp.array(both) * critical)

    def problems(
        self,
        likelihood: Array,
        value: Array | None = None,
        warm: Array | float = jnp.nan,
        effort: Array | int = Effort.ALL,
        slack: Array | float = 0.0,
        enough: Array | float = jnp.inf,
    ) -> Problem:
        """One for each entry of `likelihood`, with the parameter held at any `value`."""
        count = len(likelihood)
        copies = jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), self.problem)
        return copies._replace(
            conditional=copies.conditional ^ (likelihood == OTHER),
            held=copies.held if value is None else copies.held.at[:, self.column].set(value),
            warm=jnp.full(copies.held.shape, warm, float),
            effort=jnp.full(count, effort, int),
            slack=jnp.full(count, slack, float),
            enough=jnp.full(count, enough, float),
        )
