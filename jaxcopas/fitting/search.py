"""The search that any model gets, with derivatives by automatic differentiation.

The solver's variables are those of `Frame` for θ, the slopes and τ, and then the model's own.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopas.data.region import Bound
from jaxcopas.fitting.objective import INFEASIBLE, LEAST_CHANCE, GeneralSetting, apart, objective
from jaxcopas.likelihood.marginal import counts_given, held_counts
from jaxcopas.likelihood.parameters import CERTAIN, split
from jaxcopas.likelihood.studies import present_studies, real_padding
from jaxcopas.models.base import Model
from jaxcopas.models.part import Scope
from jaxcopas.optimize import variables
from jaxcopas.optimize.implicit import where_known
from jaxcopas.optimize.newton import Minimum
from jaxcopas.optimize.penalty import Penalty
from jaxcopas.optimize.problem import Effort, Optimum, Problem
from jaxcopas.optimize.search import PeakSearch, Search, chosen
from jaxcopas.optimize.starts import Attempt, Evaluation, Searches, Starts
from jaxcopas.optimize.types import Solver
from jaxcopas.optimize.variables import tau2_at, tau_variable
from jaxcopas.runtime import device
from jaxcopas.runtime.identity import Digest, digest
from jaxcopas.runtime.programs import fuses_loops, layout, sums_in_one_pass

# The loss where a user's model is NaN. It ends the climb and wins, so that it cannot go unseen.
_UNDEFINED = -1e12
# The first cold starts in each box are climbed to their ends, and the rest compared with them.
_LEADERS = 2


@dataclass(frozen=True, kw_only=True, eq=False)
class GeneralSearch(PeakSearch[GeneralSetting]):
    model: Model

    max_shift = 10.0
    # A climb along the wall, which is curved, takes short steps.
    most_steps = 200

    def prepare(self, problem: Problem) -> GeneralSetting:
        sample = present_studies(problem.y, problem.se, problem.mask, problem.moderators)
        held, mask = split(self.model.names, problem.held), sample.mask
        frame, se = variables.standardise(sample, held.means), real_padding(sample.se, mask)
        median = variables.median(se, mask) if self.model.curve else frame.unit
        counts = counts_given(held.N, held.alpha, problem.known.total)
        return GeneralSetting(
            frame=frame,
            y=real_padding(sample.y, mask),
            se=se,
            scope=Scope(problem.region, held.own, median, se.max()),
            held_counts=held_counts(counts, frame.n, problem.conditional),
            conditional=problem.conditional,
            # A held curve may publish as few studies as it likes.
            least_share=jnp.where(self.fixed_curve, LEAST_CHANCE, problem.region.min_probability),
            sampling=problem.sampling,
            known=problem.known,
        )

    def objective(self, x: Array, setting: GeneralSetting) -> Evaluation:
        return self.attempt(x, setting, ())[0]

    def roots(self, setting: GeneralSetting) -> int:
        return setting.held_counts.roots

    def attempt(self, x: Array, setting: GeneralSetting, searches: Searches) -> Attempt:
        setting = setting._replace(held_counts=setting.held_counts._replace(searches=searches))
        (loss, first, second, kept), searches = objective(self.model, x, setting, self.one_pass)
        if self.model.has_user_code:
            # On an edge, a square root may rightly have no derivative.
            _, x_tau, x_own = apart(self.model, x)
            lower, upper = self.model.boxes(setting.scope)
            inside = (((lower < x_own) & (x_own < upper)) | (lower == upper)).all(axis=1).any()
            rough = inside & (x_tau > 0) & (loss < INFEASIBLE) & jnp.isnan(first).any()
            undefined = jnp.isnan(kept[0]) | rough
            loss = jnp.where(undefined, _UNDEFINED, loss)
            first, second = (jnp.where(undefined, 0, each) for each in (first, second))
        return (loss, first, second, kept), searches

    def _unselected(self, setting: GeneralSetting) -> Array | None:
        """The variables at which every study is published, NaN where any value will do."""
        values = self.model.unselected
        return (
            values if values is None else self.model.to_variables(jnp.array(values), setting.scope)
        )

    def _at_unselected(self, x_own: Array, setting: GeneralSetting) -> Array | bool:
        limit = self._unselected(setting)
        return limit is None or ((x_own == limit) | jnp.isnan(limit)).all()

    def _boxes(self, problem: Problem, setting: GeneralSetting) -> tuple[Array, Array]:
        """One row a box, and last any for no selection. One that excludes what is held is empty."""
        frame, held = setting.frame, split(self.model.names, problem.held)
        lower, upper = self.model.boxes(setting.scope)
        if (limit := self._unselected(setting)) is not None:
            lower, upper = (
                jnp.vstack([ends, jnp.where(jnp.isnan(limit), ends[0], limit)])
                for ends in (lower, upper)
            )
        pinned = where_known(lambda own: self.model.to_variables(own, setting.scope), held.own)
        free = jnp.isnan(held.own)
        outside = (pinned < lower - 1e-9) | (pinned > upper + 1e-9)
        lower, upper = (jnp.where(free, ends, pinned) for ends in (lower, upper))
        upper = jnp.where(outside & ~free, -jnp.inf, upper)

        reach = self.max_shift * jnp.isnan(held.means)
        x_tau = where_known(lambda tau: tau_variable((tau / frame.unit) ** 2, frame), held.tau)
        least = jnp.append(-reach, jnp.where(jnp.isnan(held.tau), 0, x_tau))
        most = jnp.append(reach, jnp.where(jnp.isnan(held.tau), jnp.inf, x_tau))
        rows = len(lower), 1
        return jnp.hstack([jnp.tile(least, rows), lower]), jnp.hstack([jnp.tile(most, rows), upper])

    def starts(self, problem: Problem, setting: GeneralSetting) -> Starts:
        """In each box the warm start, if it lies there, and the model's cold ones."""
        model, frame, (lower, upper) = self.model, setting.frame, self._boxes(problem, setting)
        given, table, limit = split(model.names, problem.warm), model.starts(), model.unselected
        x_own = model.to_variables(given.own, setting.scope)
        x_tau = tau_variable((given.tau / frame.unit) ** 2, frame)
        warm = jnp.hstack([variables.mean_variables(given.means, frame), x_tau, x_own])
        own = slice(len(warm) - len(x_own), None)
        z = setting.y / setting.se if setting.sampling is None else setting.sampling.z

        def placed(rows: np.ndarray, box: int) -> Array:
            shifts = np.pad(rows[:, :1], ((0, 0), (0, frame.slopes)))
            spread = tau_variable(rows[:, 1:2] * (frame.tau2_guess + 0.05), frame)
            low, high = lower[box, own], upper[box, own]
            return jnp.hstack([shifts, spread, model.placed(rows[:, 2:], low, high, z)])

        held = setting.held_counts
        all_published = held.holds_alpha & (held.alpha == 1)
        # A start at τ = 0 that differs from another in nothing else is for homogeneous studies.
        others = {(theta, *rest) for theta, tau2, *rest in table if tau2}
        twins = np.array([not tau2 and (theta, *rest) in others for theta, tau2, *rest in table])
        cold = (problem.effort == Effort.ALL) & ~(twins & frame.plainly_heterogeneous)
        boxes, x, wanted, leads = [], [], [], []
        for box in range(len(lower) - (limit is not None)):
            pinned = (lower[box, own] == upper[box, own]) & jnp.isnan(setting.scope.held)
            here = (~pinned | (jnp.abs(x_own - lower[box, own]) < 1e-9)).all()
            boxes += [box] * (1 + len(table))
            x += [warm, placed(table, box)]
            leads += [row <= _LEADERS for row in range(1 + len(table))]
            wanted += [(here & ~jnp.isnan(warm).any())[None], cold]
            # A built-in model's table of starts knows nothing of a subclass's first guess.
            if model.redeclared("start"):
                guess = model.to_variables(jnp.array(model.first_guess()), setting.scope)
                boxes.append(box)
                x.append(placed(table[:1], box).at[0, own].set(guess))
                leads.append(True)
                wanted.append((problem.effort == Effort.ALL)[None])
        wanted = [each & ~all_published for each in wanted]
        if limit is not None:
            # Without selection, only τ and the shape of the effects can have several peaks.
            of_effects = ~np.isin(model.names, model.selection.names)
            shapes = np.unique(np.where(of_effects, table[:, 2:], 0.5), axis=0)
            rows = np.array([(0, tau2, *shape) for shape in shapes for tau2 in (2, 0)])
            some_missing = held.some_missing(frame.n)
            allowed = (all_published | jnp.logical_not(held.holds_alpha)) & ~some_missing
            boxes += [-1] * len(rows)
            x.append(placed(rows, -1))
            wanted.append(jnp.full(len(rows), allowed))
            leads += [True] * len(rows)
        lower, upper = lower[np.array(boxes)], upper[np.array(boxes)]
        usable = (lower <= upper).all(axis=1) & (problem.effort != Effort.SKIP)
        x_all = jnp.clip(jnp.vstack(x), lower, upper)
        return Starts(x_all, lower, upper, jnp.concatenate(wanted) & usable, jnp.array(leads))

    def hopeless(self, x: Array, kept: Array, setting: GeneralSetting) -> Array | bool:
        """Whether a climb has reached N = n, from where ℓ only creeps up to no selection."""
        # Reworked results can raise ℓ above that even when every study is published.
        if self.model.unselected is None or self.model.reworks_results:
            return False
        free = (
            jnp.logical_not(setting.held_counts.holds_alpha) & jnp.isnan(setting.scope.held).all()
        )
        there = self._at_unselected(apart(self.model, x)[2], setting)
        return free & (kept[1] <= setting.frame.n) & jnp.logical_not(there)

    def describe(
        self, found: Minimum, lower: Array, upper: Array, setting: GeneralSetting
    ) -> Optimum[Array]:
        model, frame, (x_mean, x_tau, x_own) = self.model, setting.frame, apart(self.model, found.x)
        excess, N, alpha = found.aux
        no_selection = (alpha >= 1 - 1e-12) & self._at_unselected(x_own, setting)

        active = model.edges(x_own, setting.scope)
        active["min_probability"] = active.get("min_probability", False) | (excess > 0)
        active["min_N"] = (N <= frame.n) & jnp.logical_not(setting.held_counts.holds_N)
        active = {name: reached & ~no_selection for name, reached in active.items()}
        active["min_tau"] = (x_tau <= 0) & (
            apart(self.model, lower)[1] < apart(self.model, upper)[1]
        )
        active["max_shift"] = (jnp.abs(x_mean) >= self.max_shift).any()
        flags = sum(jnp.where(reached, int(Bound[name]), 0) for name, reached in active.items())

        # Where no selection is only a limit of the parameters, they have no value there.
        in_the_limit = no_selection & (x_own >= CERTAIN).any()
        of_selection = np.isin(model.names, model.selection.names)
        own = model.from_variables(x_own, setting.scope)
        own = jnp.where(in_the_limit & of_selection, jnp.nan, own)
        tau = frame.unit * variables.safe_sqrt(tau2_at(x_tau, frame))
        loglik = -found.value - frame.n * jnp.log(frame.unit)
        loglik = jnp.where(found.value < INFEASIBLE, loglik, -jnp.inf)
        return Optimum(
            parameters=jnp.hstack([N, alpha, own, tau, variables.coefficients(x_mean, frame)]),
            loglik=jnp.where(found.value == _UNDEFINED, jnp.inf, loglik),
            error=found.error,
            bounds=jnp.asarray(flags),
            no_selection=no_selection,
            steps=found.steps,
        )


class Recipe(NamedTuple):
    """All but the shapes. `detail` is for a kernel's own use; `Climber` explains the rest."""

    model: Model
    fixed_curve: bool = False
    lanes: int = 1
    one_pass: bool = False
    solver: "Solver | None" = None
    penalty_formula: Hashable = None
    detail: Hashable = None
    # A jaxopt solver equals itself even after its settings have been changed.
    solver_settings: Digest | None = None

    @classmethod
    def for_search(
        cls,
        model: Model,
        width: int,
        fixed_curve: bool,
        solver: "Solver | None",
        penalty: Penalty | None,
        problems: int = 1 << 20,
    ) -> "Recipe":
        """For so many problems of this width on each device. The queue uses no idle lanes."""
        lanes = layout(width, device.backend(), problems).lanes
        if device.on_accelerator():
            # Each lane stores every study's second derivatives, and memory is what limits lanes.
            lanes = lanes * 25 // max(2 + len(model.names), 5) ** 2
        one_pass = penalty is None and sums_in_one_pass(model.has_user_code or solver is not None)
        formula = penalty and penalty.formula
        lanes, settings = max(lanes // model.work, 1), None if solver is None else digest(solver)
        return cls(model, fixed_curve, lanes, one_pass, solver, formula, solver_settings=settings)

    @property
    def regroups(self) -> bool:
        """Whether XLA may reorder the program's arithmetic."""
        return self.one_pass and not self.model.has_user_code

    def search(self, penalty: Penalty | None) -> Search:
        """The model's fast path if it has one, and else the general search."""
        kind = self.model.fast_path or partial(GeneralSearch, model=self.model)
        return kind(
            lanes=self.lanes,
            one_pass=self.one_pass,
            fused=self.one_pass and fuses_loops() and not self.model.has_user_code,
            solver=self.solver,
            fixed_curve=self.fixed_curve,
            penalty=penalty,
        )


def search(
    recipe: Recipe, problems: Problem, penalty: Penalty | None
) -> tuple[Optimum[Array], Optimum[Array], tuple[Array, Minimum[Array]]]:
    """The one traced program behind fits and tests: every peak, the best, and its summit."""
    peaks, best, summit = recipe.search(penalty).block(problems)
    return peaks, chosen(peaks, best), (best, summit)
