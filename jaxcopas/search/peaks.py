"""A search for the peaks of ℓ, and the best one as a differentiable function of the data."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from math import inf
from typing import ClassVar, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcopas.search.climbs import Climber, Evaluation, Starts, climb
from jaxcopas.search.frame import Frame
from jaxcopas.search.penalty import Penalty
from jaxcopas.search.problem import Peak, Problem
from jaxcopas.solve.implicit import as_function_of_inputs
from jaxcopas.solve.queue import Minimum
from jaxcopas.solve.step import CONVERGED, FLAT

# Differences in ℓ below this are ties: the simpler model wins them, then a converged climb.
_TIE = 1e-7


class Framed(Protocol):
    @property
    def frame(self) -> Frame: ...


Setting = TypeVar("Setting", bound=Framed)


@dataclass(frozen=True, kw_only=True, eq=False)
class PeakSearch(Climber[Problem, Setting, tuple[Peak[Array], Array]]):
    """Its loss is −ℓ in standard units, with N and α profiled out.

    With `fixed_curve`, every problem holds the model's curve. With `exact`, the loss and its
    gradient can be differentiated again.
    """

    fixed_curve: bool = False
    penalty: Penalty | None = None
    exact: bool = False

    # How many SDs of the effects their mean may lie from their average.
    max_shift: ClassVar[float] = inf
    # What it has beyond any search, among "EM", "penalty", "expected information", "alpha at equal
    # se" and "strict second opinion" (see `inference.calibration`).
    offers: ClassVar[frozenset[str]] = frozenset()
    exact_has_hessian: ClassVar[bool] = True

    @abstractmethod
    def describe(self, found: Minimum, lower: Array, upper: Array, setting: Setting) -> Peak[Array]:
        """The end of one climb, in the user's units."""

    def summit(self, found: Minimum, plan: Starts, setting: Setting) -> tuple[Peak[Array], Array]:
        """Every peak, and the index of the highest."""
        peaks = jax.vmap(self.describe, (0, 0, 0, None))(found, plan.lower, plan.upper, setting)
        bonus = _TIE * (peaks.no_selection + 0.5 * (peaks.error <= CONVERGED))
        # Of the climbs that met on one peak, take the one that came closest to its top.
        bonus -= 1e-5 * _TIE * jnp.log(jnp.clip(peaks.error, 1e-30, 1))
        return peaks, jnp.argmax(peaks.loglik + bonus)

    def margins(self, problems: Problem, settings: Setting) -> tuple[Array | float, Array | float]:
        # At a held curve the loss may lack a constant, so it cannot be compared with `enough`.
        enough = -problems.enough - settings.frame.n * jnp.log(settings.frame.unit)
        return problems.slack, -inf if self.fixed_curve else enough

    def peaks(self, problems: Problem) -> tuple[Peak[Array], Peak[Array]]:
        """Every peak found for a block of problems, and each problem's best."""
        (peaks, best), *_ = climb(self, problems, problems.effort)
        return peaks, jax.tree.map(lambda field: field[jnp.arange(len(best)), best], peaks)

    def smooth_peak(self, problem: Problem) -> Peak[Array]:
        """The best peak of one problem, differentiable in the data and the penalty."""
        alone = jax.tree.map(lambda a: lax.stop_gradient(a)[None], problem)
        unmoved = replace(self, penalty=lax.stop_gradient(self.penalty))
        (_, (best,)), found, plan = climb(unmoved, alone, alone.effort)
        found, plan = jax.tree.map(lambda a: a[0, best], (found, plan))
        setting = self.prepare(problem)

        @partial(jax.jit, static_argnames="exact")
        def evaluate(
            penalty: Penalty | None, x: Array, setting: Setting, exact: bool = True
        ) -> Evaluation:
            return replace(self, penalty=penalty, exact=exact).objective(x, setting)

        at_peak = lax.stop_gradient((self.penalty, found.x, setting))
        curvature = jnp.diag(evaluate(*at_peak, exact=self.exact_has_hessian)[2])
        # A variable that ℓ does not depend on, such as ρ under no selection, has no derivative.
        free = (found.x > plan.lower) & (found.x < plan.upper) & (jnp.abs(curvature) > FLAT)
        x = as_function_of_inputs(lambda x: evaluate(self.penalty, x, setting)[1], found.x, free)
        value, _, _, kept = evaluate(self.penalty, x, setting)
        value = jnp.where(jnp.isfinite(found.value), value, jnp.inf)
        return self.describe(
            found._replace(x=x, value=value, aux=kept), plan.lower, plan.upper, setting
        )


class Search(Protocol):
    """A `PeakSearch` as its callers see it, whatever its setting."""

    max_shift: ClassVar[float]
    offers: ClassVar[frozenset[str]]

    def __init__(self, **options: object) -> None: ...

    def peaks(self, problems: Problem) -> tuple[Peak[Array], Peak[Array]]: ...

    def smooth_peak(self, problem: Problem) -> Peak[Array]: ...
