"""The search for the maximum of ℓ under any model, and that maximum as a function of the data."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopas.data.region import Bound
from jaxcopas.likelihood.parameters import CERTAIN
from jaxcopas.likelihood.special import log
from jaxcopas.optimize import nodes
from jaxcopas.optimize.implicit import Solution, as_function_of_inputs
from jaxcopas.optimize.model import SearchModel, Setting
from jaxcopas.optimize.multistart import Attempt, MultiStart, Roots, Starts
from jaxcopas.optimize.newton import CONVERGED, Evaluation, Minimum
from jaxcopas.optimize.objective import INFEASIBLE, UNDEFINED, Objective
from jaxcopas.optimize.penalty import Penalty, penalised_loss, with_count_variables
from jaxcopas.optimize.problem import Effort, Optimum, Problem
from jaxcopas.optimize.starts import max_shift, starts_for
from jaxcopas.runtime import device
from jaxcopas.runtime.identity import Passed
from jaxcopas.runtime.programs import layout
from jaxcopas.runtime.vmapping import for_one_problem

Tree = TypeVar("Tree")
_Shared: TypeAlias = tuple[Passed[SearchModel], Penalty | None]

# Differences in ℓ below this are ties: the simpler model wins them, then a converged run.
_TIE = 1e-7
# A held curve above this loses one study in ten million, and says nothing about which.
_NEARLY_CERTAIN = 5.2


class LocalOptima(NamedTuple):
    """Where each run of one problem ended, the index of the highest, and its solver's state."""

    by_start: Optimum[Array]
    best: Array
    best_run: Minimum[Array]


_Solved: TypeAlias = tuple[Problem, LocalOptima, _Shared]


def chosen(by_start: Tree, best: Array) -> Tree:
    """From arrays of shape (problems, starts, ...), each problem's entry for one start."""
    return jax.tree.map(lambda field: field[jnp.arange(len(best)), best], by_start)


@dataclass(frozen=True, kw_only=True, eq=False)
class Search(MultiStart[Problem, Setting, tuple[Optimum[Array], Array]]):
    """Its loss is that of `Objective`, less any penalty.

    Every problem holds the parameters that `fixed` names, which the search leaves out.
    """

    model: SearchModel
    fixed: tuple[str, ...] = ()
    penalty: Penalty | None = None
    node_count: Array | None = None

    # Where `min_probability` binds, a run follows a curved ridge in short steps.
    most_steps = 200

    @property
    def objective(self) -> Objective:
        return Objective(self.model, self.fixed, self.one_pass, self.node_count)

    @property
    def _moves_counts(self) -> bool:
        """A penalty that reads N or α keeps them from being profiled out."""
        return self.penalty is not None and self.penalty.uses_counts

    def prepare(self, problem: Problem) -> Setting:
        return self.objective.prepare(problem, profiles_counts=not self._moves_counts)

    def starts(self, problem: Problem, setting: Setting) -> Starts:
        # The shortcuts were measured on ℓ alone.
        starts = starts_for(self.objective, problem, setting, thorough=self.penalty is not None)
        if self._moves_counts:
            return with_count_variables(starts, self.objective, setting)
        return starts

    def loss(self, x: Array, setting: Setting) -> Evaluation[Array]:
        if self.penalty is not None:
            return penalised_loss(self.penalty, self.objective, x, setting)
        return self.attempt(x, setting, ())[0]

    def root_count(self, setting: Setting) -> int:
        is_resumable = self.penalty is None and setting.fixed_counts is None
        return setting.held_counts.roots if is_resumable else 0

    def attempt(self, x: Array, setting: Setting, roots: Roots) -> Attempt:
        return self.objective.attempt(x, setting, roots)

    def margins(self, problems: Problem, settings: Setting) -> tuple[Array | float, Array | float]:
        return problems.slack, -problems.enough - settings.frame.n * jnp.log(settings.frame.unit)

    def _uses_groups(self, problems: Problem) -> bool:
        """Where q is costly and a function of se alone. A GPU would wait at each tile of nodes."""
        others = problems.moderators, problems.sampling, *problems.known, self.penalty, self.solver
        is_plain = all(each is None for each in others) and not self.model.relative_weights
        is_costly = self.model.work >= 16 and problems.y.shape[1] >= nodes.LEAST_WIDTH
        return is_plain and is_costly and not device.has_wide_blocks()

    def run(self, problems: Problem, settings: Setting, starts: Starts) -> Minimum[Array]:
        if not self._uses_groups(problems):
            return super().run(problems, settings, starts)
        width, sample = problems.y.shape[1], settings.sample

        def at_nodes(starts: Starts, at: nodes.Nodes, count: Array) -> Minimum[Array]:
            slack = problems.slack + jnp.where(count < width, nodes.MARGIN, 0)
            enough = jnp.where(count < width, jnp.inf, problems.enough)
            # A tile is a fraction of the studies, so more lanes fit in the cache.
            search = replace(self, node_count=count, lanes=4 * self.lanes)
            asked = problems._replace(slack=slack, enough=enough)
            return MultiStart.run(search, asked, settings._replace(nodes=at), starts)

        # Groups narrow the range of q, and with it the range of α that can be held.
        may_group = (problems.effort == Effort.ALL) & ~settings.held_counts.holds_alpha
        slack = problems.slack + jnp.zeros(len(may_group))
        return nodes.by_groups_first(at_nodes, starts, sample.se, sample.mask, may_group, slack)

    def hopeless(self, x: Array, aux: Array, setting: Setting) -> Array | bool:
        """Whether a run has reached N = n, from where ℓ only creeps up to no selection."""
        limit = setting.unselected
        # A penalty or reworked results can raise ℓ above that even when every study is published.
        if limit is None or self.penalty or self.model.reworks_results:
            return False
        limit_is_searched = (jnp.isnan(setting.scope.held) | jnp.isnan(limit)).all()
        limit_is_searched &= jnp.logical_not(setting.held_counts.holds_alpha)
        N, is_there = aux[1], self._at_unselected(x, setting)
        return limit_is_searched & (N <= setting.frame.n) & jnp.logical_not(is_there)

    def _at_unselected(self, x: Array, setting: Setting) -> Array | bool:
        limit, x_model = setting.unselected, self.objective.apart(x, setting)[2]
        return limit is None or ((x_model == limit) | jnp.isnan(limit)).all()

    def _selects_nothing(self, x: Array, alpha: Array, setting: Setting) -> Array:
        if setting.fixed_u is None:
            return (alpha >= 1 - 1e-12) & self._at_unselected(x, setting)
        least = jnp.where(setting.sample.mask, setting.fixed_u, jnp.inf).min()
        return (least > _NEARLY_CERTAIN) & (alpha > 1 - 1e-6)

    def optimum(self, found: Minimum[Array], setting: Setting) -> Optimum[Array]:
        """The end of one run, in the user's units."""
        model, frame = self.model, setting.frame
        x_mean, x_tau, x_model = self.objective.apart(found.x, setting)
        excess, N, alpha = found.aux
        no_selection = self._selects_nothing(found.x, alpha, setting)

        active = model.space(setting.scope).edges(x_model)
        active["min_probability"] = active.get("min_probability", False) | (excess > 0)
        active["min_N"] = (N <= frame.n) & jnp.logical_not(setting.held_counts.holds_N)
        active = {name: reached & ~no_selection for name, reached in active.items()}
        active["min_tau"] = (x_tau <= 0) & jnp.isnan(setting.held.tau)
        active["max_shift"] = (jnp.abs(x_mean) >= max_shift(model)).any()
        flags = sum(jnp.where(reached, int(Bound[name]), 0) for name, reached in active.items())

        # Where no selection is only a limit of the parameters, the free ones have no value there.
        params, tau, means = self.objective.parameters(found.x, setting)
        in_the_limit = no_selection & ((x_model >= CERTAIN).any() | self.objective.fixed_curve)
        lost = np.isin(model.names, model.selection.names)
        lost &= np.isin(np.arange(len(lost)), self.objective.moving)
        params = jnp.where(in_the_limit & lost, jnp.nan, params)
        # A penalty moves the loss from the two values that mark it, but by far less than half.
        loglik = -found.value - frame.n * jnp.log(frame.unit)
        loglik = jnp.where(found.value < INFEASIBLE / 2, loglik, -jnp.inf)
        return Optimum(
            parameters=jnp.hstack([N, alpha, params, tau, means]),
            loglik=jnp.where(found.value < UNDEFINED / 2, jnp.inf, loglik),
            error=found.error,
            bounds=jnp.asarray(flags),
            no_selection=no_selection,
            steps=found.steps,
        )

    def answer(
        self, found: Minimum[Array], starts: Starts, setting: Setting
    ) -> tuple[Optimum[Array], Array]:
        """Every local optimum, and the index of the highest."""
        optima = jax.vmap(self.optimum, (0, None))(found, setting)
        bonus = _TIE * (optima.no_selection + 0.5 * (optima.error <= CONVERGED))
        # Of the runs that met at one optimum, take the one that came closest to it.
        bonus -= 1e-5 * _TIE * log(jnp.clip(optima.error, 1e-30, 1))
        return optima, jnp.argmax(optima.loglik + bonus)

    def block(self, problems: Problem) -> LocalOptima:
        """The optima of a block of problems."""
        (optima, best), found = self.solve(problems, problems.effort)
        return LocalOptima(optima, best, chosen(found, best))

    @property
    def _shared(self) -> _Shared:
        """Their arrays may be traced, and a rule for vmap or jvp must not close over those."""
        return Passed(self.model), self.penalty

    def _with(self, shared: _Shared) -> "Search":
        return replace(self, model=shared[0].value, penalty=shared[1])

    def local_optima(self, problem: Problem) -> LocalOptima:
        """The optima of one problem. Under `vmap`, all the problems share one queue of lanes."""

        def block(problems: Problem, shared: _Shared) -> LocalOptima:
            # This runs within a caller's program, whose compiler options suit no CPU's shortcut.
            one_pass = self.one_pass and device.on_accelerator()
            # Each sum is then a kernel, and more lanes share the cost of starting so many.
            is_long = len(problems.y) >= self.lanes and not device.has_wide_blocks()
            lanes = 2 * self.lanes if is_long else self.lanes
            search = replace(self._with(shared), lanes=lanes, one_pass=one_pass, fused=False)
            return search.block(problems)

        def size(count: int) -> int:
            light = self.objective.fixed_curve
            return layout(len(problem.y), device.backend(), count, light=light).block

        return for_one_problem(block, size)(problem, self._shared)

    def moving(self, problem: Problem, best: Array, found: Minimum[Array]) -> Optimum[Array]:
        """The optimum that start `best` found, differentiable in the problem, model and penalty."""
        setting = self.prepare(problem)
        starts = self.starts(problem, setting)

        def loss(x: Array, inputs: tuple[Setting, _Shared]) -> Evaluation[Array]:
            return replace(self._with(inputs[1]), one_pass=False).loss(x, inputs[0])

        at, box = (
            Solution(found.x, found.value, found.aux),
            (starts.lower[best], starts.upper[best]),
        )
        x, value, aux = as_function_of_inputs(loss, at, (setting, self._shared), box)
        return self.optimum(found._replace(x=x, value=value, aux=aux), setting)

    def smoothed(self, problem: Problem, optima: LocalOptima) -> Optimum[Array]:
        """The best of these optima, with the derivatives of `moving`, which runs only for those."""
        best = jax.tree.map(lambda field: field[optima.best], optima.by_start)

        def moved(inputs: _Solved) -> tuple[Array, Array]:
            problem, optima, shared = inputs
            return self._with(shared).moving(problem, optima.best, optima.best_run)[:2]

        @jax.custom_jvp
        def found(inputs: _Solved) -> tuple[Array, Array]:
            by_start, best, _ = inputs[1]
            return by_start.parameters[best], by_start.loglik[best]

        found.defjvp(partial(jax.jvp, moved))
        parameters, loglik = found((problem, optima, self._shared))
        return best._replace(parameters=parameters, loglik=loglik)
