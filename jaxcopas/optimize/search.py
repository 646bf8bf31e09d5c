"""A search for the peaks of ℓ, and the best one as a differentiable function of the data."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from math import inf
from typing import ClassVar, NamedTuple, Protocol, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopas.optimize.implicit import Solution, as_function_of_inputs
from jaxcopas.optimize.newton import CONVERGED, Minimum
from jaxcopas.optimize.penalty import Penalty
from jaxcopas.optimize.problem import Optimum, Problem
from jaxcopas.optimize.starts import Climber, Evaluation, Starts, climb
from jaxcopas.optimize.variables import Frame
from jaxcopas.runtime import device
from jaxcopas.runtime.programs import layout
from jaxcopas.runtime.vmapping import for_one_problem

# Differences in ℓ below this are ties: the simpler model wins them, then a converged climb.
_TIE = 1e-7


class Framed(Protocol):
    @property
    def frame(self) -> Frame: ...


Setting = TypeVar("Setting", bound=Framed)
Tree = TypeVar("Tree")


class LocalOptima(NamedTuple):
    """Every peak of one problem, the index of the highest, and where that climb ended."""

    peaks: Optimum[Array]
    best: Array
    summit: Minimum[Array]


def chosen(by_start: Tree, best: Array) -> Tree:
    """From arrays of shape (problems, starts, ...), each problem's entry for one start."""
    return jax.tree.map(lambda field: field[jnp.arange(len(best)), best], by_start)


@dataclass(frozen=True, kw_only=True, eq=False)
class PeakSearch(Climber[Problem, Setting, tuple[Optimum[Array], Array]]):
    """Its loss is −ℓ in standard units, with N and α profiled out.

    With `fixed_curve`, every problem holds the model's curve.
    """

    fixed_curve: bool = False
    penalty: Penalty | None = None

    # How many SDs of the effects their mean may lie from their average.
    max_shift: ClassVar[float] = inf
    # What it has beyond any search, among "EM", "penalty", "expected information", "alpha at equal
    # se" and "strict second opinion" (see `inference.calibration`).
    offers: ClassVar[frozenset[str]] = frozenset()

    @abstractmethod
    def describe(
        self, found: Minimum, lower: Array, upper: Array, setting: Setting
    ) -> Optimum[Array]:
        """The end of one climb, in the user's units."""

    def summit(
        self, found: Minimum, plan: Starts, setting: Setting
    ) -> tuple[Optimum[Array], Array]:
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

    def block(self, problems: Problem) -> LocalOptima:
        """The climbs of a block of problems."""
        (peaks, best), found, _ = climb(self, problems, problems.effort)
        return LocalOptima(peaks, best, chosen(found, best))

    def climbs(self, problem: Problem) -> LocalOptima:
        """The climbs of one problem. Under `vmap`, all the problems share one queue of lanes."""

        def block(problems: Problem, penalty: Penalty | None) -> LocalOptima:
            # This runs within a caller's program, whose compiler options suit no CPU's shortcut.
            one_pass = self.one_pass and device.on_accelerator()
            search = replace(self, penalty=penalty, one_pass=one_pass, fused=False)
            return search.block(problems)

        def size(count: int) -> int:
            return layout(len(problem.y), device.backend(), count, light=self.fixed_curve).block

        return for_one_problem(block, size)(problem, self.penalty)

    def moving(self, problem: Problem, best: Array, found: Minimum[Array]) -> Optimum[Array]:
        """The peak that start `best` found, differentiable in the problem and the penalty."""
        setting = self.prepare(problem)
        plan = self.starts(problem, setting)
        lower, upper = plan.lower[best], plan.upper[best]

        def objective(x: Array, inputs: tuple[Setting, Penalty | None]) -> Evaluation:
            return replace(self, penalty=inputs[1], one_pass=False).objective(x, inputs[0])

        at = Solution(found.x, found.value, found.aux)
        x, value, kept = as_function_of_inputs(
            objective, at, (setting, self.penalty), (lower, upper)
        )
        return self.describe(found._replace(x=x, value=value, aux=kept), lower, upper, setting)

    def smoothed(self, problem: Problem, climbs: LocalOptima) -> Optimum[Array]:
        """The best peak of `climbs`, with the derivatives of `moving`."""
        moving = self.moving(problem, climbs.best, climbs.summit)
        peak = jax.tree.map(lambda field: field[climbs.best], climbs.peaks)
        return peak._replace(parameters=moving.parameters, loglik=moving.loglik)


class Search(Protocol):
    """A `PeakSearch` as its callers see it, whatever its setting."""

    max_shift: ClassVar[float]
    offers: ClassVar[frozenset[str]]

    def __init__(self, **options: object) -> None: ...

    def block(self, problems: Problem) -> LocalOptima: ...

    def moving(self, problem: Problem, best: Array, found: Minimum[Array]) -> Optimum[Array]: ...

    def climbs(self, problem: Problem) -> LocalOptima: ...

    def smoothed(self, problem: Problem, climbs: LocalOptima) -> Optimum[Array]: ...


FastPath: TypeAlias = type[Search]
