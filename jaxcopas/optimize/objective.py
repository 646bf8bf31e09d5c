"""−ℓ with its gradient and Hessian in the solver's variables, N and α profiled out.

Only one study's term is differentiated automatically, in its mean, τ² and the model's parameters.
h1 + h3 depends on those through the chances of going unpublished, with derivatives in closed form.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcopas.likelihood.copas import Derivatives
from jaxcopas.likelihood.loglik import StudyData, sample_terms, study_term
from jaxcopas.likelihood.marginal import Marginal, counts_given, held_counts, marginal
from jaxcopas.likelihood.parameters import split
from jaxcopas.likelihood.special import log
from jaxcopas.likelihood.studies import (
    end_to_end,
    present_studies,
    real_padding,
    total,
    totals,
    unpublished_studies,
)
from jaxcopas.optimize.derivatives import ONE, as_loss, chain_rule, second_order, variable
from jaxcopas.optimize.implicit import where_known
from jaxcopas.optimize.model import SearchModel, Setting, StudyDerivatives
from jaxcopas.optimize.multistart import Attempt, Roots
from jaxcopas.optimize.newton import Evaluation
from jaxcopas.optimize.nodes import TILE
from jaxcopas.optimize.problem import Problem
from jaxcopas.optimize.queue import row
from jaxcopas.optimize.variables import (
    Scope,
    coefficients,
    median,
    safe_sqrt,
    standardise,
    tau2_at,
    times,
)
from jaxcopas.runtime.device import by_tiles, cpu_barrier, on_accelerator, own_kernel

Tree = TypeVar("Tree")

# The loss where a user's model is NaN. It ends the run and wins, so that it cannot go unseen.
UNDEFINED = -1e12
# Stands for ∞ where no weights can give a held α, so that a run can find its way back.
INFEASIBLE = 1e9
_PULL_TO_ALPHA = 1e6
# Past Σ 1/q = n/min_probability, ℓ loses this times the squared logarithm of the excess, times
# n·min_probability if that is over 1. Selection gains at most n times that logarithm, so α falls
# short by at most 0.5/_STIFFNESS.
_STIFFNESS = 100.0
# Below this q, 1 − q has too few digits.
_LEAST_CHANCE = 1e-9


class CountTerms(NamedTuple):
    """The part of ℓ that is a function of the chances of going unpublished, with its derivatives.

    Its Hessian is diag(second), plus factor · outer(vector, vector) for each of `couplings`.
    `excess` is how far the share published violates `min_probability`. Unless `feasible`, a held α
    is out of reach, and the studies' densities do not count.
    """

    value: Array
    first: Array
    second: Array
    couplings: list[tuple[Array, Array]]
    excess: Array | float = 0.0
    feasible: Array | None = None

    def if_feasible(self, values: Array) -> Array:
        return values if self.feasible is None else jnp.where(self.feasible, values, 0)


def _joined(groups: Sequence[StudyDerivatives], at: Sequence[Array]) -> StudyDerivatives:
    """Groups of studies end to end. Their variables may differ, so the parameters replace them."""
    indices = range(len(at))

    def in_full(term: Derivatives, variables: Sequence[Derivatives]) -> Derivatives:
        (value, first, second), zero = chain_rule(term, variables), jnp.zeros_like(term.value)
        return Derivatives(
            value,
            {i: first.get(i, zero) for i in indices},
            {(i, j): second.get((i, j), zero) for i in indices for j in range(i + 1)},
        )

    terms = [(in_full(density, old), in_full(miss, old)) for density, miss, old in groups]
    density, miss = end_to_end(*terms)
    return StudyDerivatives(density, miss, [variable(i, at[i]) for i in indices])


@dataclass(frozen=True, eq=False)
class Objective:
    """The variables are those of `Frame` for θ, the slopes and τ, and then the model's `moving`.

    `fixed` names parameters of the model that every problem holds, and so are no variables. It has
    all of a curve or none of it. Any other that a problem holds is a variable whose bounds meet.
    `one_pass` is as for `totals`, and `node_count` says how many of a setting's nodes are in use.
    That is no part of the setting, since it bounds a loop, which `vmap` must leave unmapped.
    """

    model: SearchModel
    fixed: tuple[str, ...] = ()
    one_pass: bool = False
    node_count: Array | None = None

    @property
    def fixed_curve(self) -> bool:
        return any(name in self.fixed for name in self.model.curve)

    @property
    def fixes_more_than_a_curve(self) -> bool:
        return any(name not in self.model.curve for name in self.fixed)

    @property
    def _in_curve(self) -> np.ndarray:
        return np.array([name in self.model.curve for name in self.model.names], bool)

    @property
    def moving(self) -> list[int]:
        """The places of the model's variables that the solver moves, in the solver's order.

        A curve is poorly determined, so it comes last, where damping it does not slow the others.
        """
        order, names = np.argsort(self._in_curve, kind="stable").tolist(), self.model.names
        return [i for i in order if names[i] not in self.fixed]

    def in_solver_order(self, x: Array) -> Array:
        """From variables whose last axis ends with all of the model's, in its order."""
        first = x.shape[-1] - len(self.model.names)
        return jnp.concatenate(
            [x[..., :first], *(x[..., first + i, None] for i in self.moving)], axis=-1
        )

    def apart(self, x: Array, setting: Setting) -> tuple[Array, Array, Array]:
        """The variables of θ and the slopes, that of τ, and the model's (0 for a held curve)."""
        tau = setting.frame.slopes + 1
        return x[:tau], x[tau], self._filled_in(list(x[tau + 1 :]), self._at_fixed(setting))

    def _at_fixed(self, setting: Setting) -> Array:
        """The model's variables where `fixed` has them. A free parameter may depend on those."""
        if not self.fixes_more_than_a_curve:
            return jnp.zeros(len(self.model.names))
        return where_known(self.model.space(setting.scope).to_variables, setting.scope.held)

    def _filled_in(self, values: Sequence[Array], others: Array) -> Array:
        """In the model's order: these `values` for those `moving`, and `others` for the rest."""
        given = dict(zip(self.moving, values, strict=False))
        return jnp.array([given.get(i, other) for i, other in enumerate(others)], float)

    def parameters(
        self, x: Array, setting: Setting, tau2_floor: float = 0.0
    ) -> tuple[Array, Array, Array]:
        """The model's parameters, τ, and θ with the slopes, in the user's units."""
        frame, (x_mean, x_tau, x_model) = setting.frame, self.apart(x, setting)
        params = self.model.space(setting.scope).from_variables(x_model)
        if self.fixed:
            params = jnp.where(np.isin(self.model.names, self.fixed), setting.held.params, params)
        tau = frame.unit * safe_sqrt(tau2_at(x_tau, frame).value + tau2_floor)
        return params, tau, coefficients(x_mean, frame)

    def prepare(self, problem: Problem, profiles_counts: bool = True) -> Setting:
        model, held = self.model, split(self.model.names, problem.held)
        sample = present_studies(
            problem.y, problem.se, problem.mask, problem.moderators, problem.sampling
        )
        frame = standardise(sample, held.means)
        y, se = real_padding(sample.y, sample.mask), real_padding(sample.se, sample.mask)
        sampling = None if sample.sampling is None else sample.sampling._prepared()
        sample = sample._replace(y=y, se=se, sampling=sampling)
        middle = median(se, sample.mask) if model.curve and not self.fixed_curve else frame.unit
        # A held curve may lie where it has no variables, so a flat one stands in for it.
        in_scope = jnp.where(self._in_curve & self.fixed_curve, 0, held.params)
        scope = Scope(problem.region, in_scope, held.alpha, se.min(), middle, se.max())
        counts = counts_given(held.N, held.alpha, problem.known.total)
        if profiles_counts:
            counts = held_counts(counts, frame.n, problem.conditional)
        known, conditional = problem.known, problem.conditional
        setting = Setting(sample, 1 / se, known, frame, scope, held, counts, conditional)
        if not self.fixed_curve:
            return setting._replace(unselected=self._unselected(scope))
        curve = (held.params[model.names.index(name)] for name in model.curve)
        setting = setting._replace(fixed_u=setting.u(*curve))
        if not model.fast_path:
            return setting
        # The free parameters have no bearing on the chances, so any values will do.
        anywhere = split(model.names, jnp.nan_to_num(problem.held))
        terms, seen = sample_terms(model, anywhere, sample, known.exempt, known.unpublished_se)
        best = marginal(terms.miss, seen, counts, conditional)
        return setting._replace(fixed_counts=jnp.stack([best.value, best.N, best.alpha]))

    def _unselected(self, scope: Scope) -> Array | None:
        model = self.model
        if model.unselected is None:
            return None
        x = model.space(scope).to_variables(jnp.array(model.unselected))
        # A curve whose intercept is high enough may have any slope.
        return x.at[model.names.index(model.curve[1])].set(jnp.nan) if model.curve else x

    def _parameter_derivatives(self, x: Array, setting: Setting) -> list[Derivatives]:
        """The mean's coefficients, τ² and the moving parameters, as functions of the variables."""
        frame, tau = setting.frame, setting.frame.slopes + 1
        step, others = frame.theta_step, self._at_fixed(setting)

        def moving_parameters(*values: Array) -> list[Array]:
            params = self.model.space(setting.scope).from_variables(self._filled_in(values, others))
            return [params[i] for i in self.moving]

        of_model = [variable(i, x[i]) for i in range(tau + 1, len(x))]
        params = second_order(moving_parameters, list(x[tau + 1 :])) if of_model else []
        return [
            *(Derivatives(step * x[i], {i: step}, {}) for i in range(tau)),
            tau2_at(x[tau], frame, tau),
            *(chain_rule(each, of_model) for each in params),
        ]

    def _by_autodiff(
        self,
        studies: StudyData,
        shift: Derivatives,
        tau2: Derivatives,
        params: Sequence[Derivatives],
        setting: Setting,
    ) -> StudyDerivatives:
        """`study_term` in each study's mean, τ² and those of `params` that move.

        A parameter has one value, or one for each study.
        """
        frame, moving = setting.frame, [i for i, each in enumerate(params) if each.first]
        # A published study's density has the unit of 1/y.
        to_standard_units = 0 if studies.y is None else log(frame.unit)

        def of_one(
            fields: Sequence[str], study: StudyData, centre: Array, shift: Array, at: list[Array]
        ) -> list[Derivatives]:
            def term(shift: Array, tau2: Array, *values: Array) -> Sequence[Array]:
                moved = dict(zip(moving, values, strict=True))
                params = [moved.get(i, value) for i, value in enumerate(at)]
                mean = centre + frame.unit * shift
                found = study_term(self.model, params, study, mean, frame.unit**2 * tau2)
                return [getattr(found, name) for name in fields]

            return second_order(term, [shift, tau2.value, *(at[i] for i in moving)], self.one_pass)

        def of_many(fields: Sequence[str], studies: StudyData) -> list[Derivatives]:
            centre, shifts, _ = jnp.broadcast_arrays(frame.centre, shift.value, studies.se)
            values = [each.value for each in params]
            axes = 0, 0, 0, [0 if value.ndim else None for value in values]
            return jax.vmap(partial(of_one, fields), axes)(studies, centre, shifts, values)

        if (nodes := setting.nodes) is None:
            terms = of_many(["log_density", "miss"], studies)
        else:
            assert self.node_count is not None
            at_nodes = studies._replace(se=nodes.se)
            missed = by_tiles(partial(of_many, ["miss"]), self.node_count, TILE, at_nodes)
            by_study = jax.tree.map(lambda each: row(each, nodes.place), missed)
            terms = of_many(["log_density"], studies) + cpu_barrier(by_study)
        density, miss = terms if studies.sampling is None else own_kernel(terms)
        if not self.one_pass:
            # Otherwise each sum over the studies would work these out again.
            density, miss = cpu_barrier((density, miss))
        if not self.model.loses_studies:
            # Otherwise XLA would work through these zeros as it compiles, which takes a GPU long.
            miss = miss._replace(value=jax.lax.optimization_barrier(miss.value))
        density = density._replace(value=density.value + to_standard_units)
        return StudyDerivatives(density, miss, [shift, tau2, *(params[i] for i in moving)])

    def _studies(self, at: Sequence[Array], setting: Setting) -> tuple[StudyDerivatives, Array]:
        """The terms of the published studies and then of the unpublished, and which are real.

        `at` is the values of `_parameter_derivatives`.
        """
        frame, sample, known = setting.frame, setting.sample, setting.known
        tau = frame.slopes + 1
        shift, tau2 = variable(0, at[0]), variable(tau, at[tau])
        if frame.regression is not None:
            basis = frame.regression.basis
            shift = Derivatives(times(basis, jnp.stack(at[:tau])), dict(enumerate(basis.T)), {})
        params = [Derivatives(value, {}, {}) for value in setting.held.params]
        for index, place in enumerate(self.moving, tau + 1):
            params[place] = variable(index, at[index])

        fast_path = self.model.fast_path
        by_study = fast_path.by_study(params, setting) if fast_path else params
        if fast_path and sample.sampling is None:
            published = fast_path.study_derivatives(shift, tau2, by_study, frame)
        else:
            studies = StudyData(sample.y, sample.se, sample.sampling, known.exempt)
            published = self._by_autodiff(studies, shift, tau2, by_study, setting)
        if known.unpublished_se is None:
            return published, sample.mask
        se, real = unpublished_studies(known.unpublished_se)
        studies = StudyData(None, jnp.where(real, se, sample.se[0]))
        unpublished = self._by_autodiff(studies, shift, tau2, params, setting)
        return _joined([published, unpublished], at), jnp.append(sample.mask, real)

    def count_terms(self, best: Marginal, miss: Array, seen: Array, setting: Setting) -> CountTerms:
        """h1 + h3, less a penalty for violating `min_probability`, which is no edge of a box.

        Where a held α is out of reach, it is a slope toward that α instead. The published studies
        come first among those `seen`, and only they bear on either.
        """
        if self.model.fast_path:
            return CountTerms(best.value, best.first, best.first**2, [(best.coupling, best.cross)])
        n, held, miss = setting.frame.n, setting.held_counts, jnp.where(seen, miss, 0)
        published = jnp.pad(setting.frame.mask, (0, len(seen) - len(setting.frame.mask)))
        # A held curve may publish as few studies as it likes.
        least = _LEAST_CHANCE if self.fixed_curve else setting.scope.region.min_probability
        inverse = published / (1 - miss)
        count, rate = inverse.sum(), inverse**2
        excess = jnp.fmax(log(count / n * least), 0)
        stiffness = jnp.where(excess > 0, _STIFFNESS * jnp.maximum(n * least, 1), 0)
        slope, bend = 2 * stiffness * excess / count, 2 * stiffness * (1 - excess) / count**2
        value = best.value - stiffness * excess**2
        value = jnp.where(miss.max() < 1 - _LEAST_CHANCE, value, -jnp.inf)

        feasible = best.feasible | jnp.logical_not(held.holds_alpha)
        gap = total(miss, published) / n - (1 - jnp.where(held.holds_alpha, held.alpha, 1))

        def either(within_reach: Array, otherwise: Array | float) -> Array:
            return jnp.where(feasible, within_reach, otherwise)

        return CountTerms(
            value=either(value, -INFEASIBLE - _PULL_TO_ALPHA * gap**2),
            first=either(best.first - slope * rate, -2 * _PULL_TO_ALPHA * gap / n),
            second=either(best.first**2 - 2 * slope * rate * inverse, 0),
            couplings=[
                (either(best.coupling, 0), best.cross),
                (either(-bend, -2 * _PULL_TO_ALPHA / n**2), either(rate, 1)),
            ],
            excess=excess,
            feasible=feasible,
        )

    def attempt(self, x: Array, setting: Setting, roots: Roots = ()) -> Attempt:
        """−ℓ in standard units, its gradient and Hessian, and (the excess, N, α); and the roots."""
        parameters = self._parameter_derivatives(x, setting)
        (density, miss, variables), seen = self._studies([p.value for p in parameters], setting)
        if setting.fixed_counts is not None:
            h1_and_h3, N, alpha = setting.fixed_counts
            h2 = totals(chain_rule(density, variables), seen, self.one_pass)
            loss, gradient, hessian = as_loss(chain_rule(h2, parameters), len(x))
            return (loss - h1_and_h3, gradient, hessian, jnp.stack([0, N, alpha])), roots

        held = setting.held_counts._replace(searches=roots)
        best = marginal(miss.value, seen, held, setting.conditional, self.one_pass)
        counts = self.count_terms(best, miss.value, seen, setting)
        # Each study moves ℓ through its density, and through its chance of going unpublished.
        of_both = Derivatives(density.value, {0: ONE, 1: counts.first}, {(1, 1): counts.second})
        each = chain_rule(of_both, [jax.tree.map(counts.if_feasible, density), miss])
        slopes = chain_rule(miss._replace(second={}), variables).first
        vectors = [{i: vector * d for i, d in slopes.items()} for _, vector in counts.couplings]
        sums, vectors = self._totals(chain_rule(each, variables), vectors, seen, setting)
        for (factor, _), vector in zip(counts.couplings, vectors, strict=True):
            for j, i in combinations_with_replacement(sorted(vector), 2):
                sums.second[i, j] += factor * vector[i] * vector[j]

        _, gradient, hessian = as_loss(chain_rule(sums, parameters), len(x))
        loss = -counts.value - counts.if_feasible(sums.value)
        found = loss, gradient, hessian, jnp.stack([counts.excess, best.N, best.alpha])
        is_nan = jnp.isnan(sums.value + miss.value.sum())
        return self.checked(x, found, is_nan, setting), best.searches

    def _totals(
        self, each: Derivatives, others: Tree, seen: Array, setting: Setting
    ) -> tuple[Derivatives, Tree]:
        """Sums over the studies.

        Closed forms are quick to compute again, so a CPU sums the value, the derivatives that
        involve the curve and the rest in three passes, each of which fits in its registers.
        """
        if on_accelerator() or not self.model.fast_path or setting.sample.sampling is not None:
            return totals((each, others), seen, self.one_pass)
        curve = len(each.first) - len(self.model.curve)

        def part(of_curve: bool) -> tuple[dict[int, Array], dict[tuple[int, int], Array]]:
            first = {i: d for i, d in each.first.items() if (i >= curve) == of_curve}
            return first, {ij: d for ij, d in each.second.items() if (ij[0] >= curve) == of_curve}

        early = totals(part(False), seen, self.one_pass)
        late, others = totals((part(True), others), seen, self.one_pass)
        return Derivatives(total(each.value, seen), early[0] | late[0], early[1] | late[1]), others

    def checked(
        self, x: Array, found: Evaluation[Array], is_nan: Array, setting: Setting
    ) -> Evaluation[Array]:
        """The same, but with the loss `UNDEFINED` if a user's model or its derivative is NaN."""
        if not self.model.has_user_code:
            return found
        loss, gradient, hessian, aux = found
        # On an edge, a square root may rightly have no derivative.
        (_, x_tau, x_model), (lower, upper) = (
            self.apart(x, setting),
            self.model.space(setting.scope).boxes(),
        )
        inside = (((lower < x_model) & (x_model < upper)) | (lower == upper)).all(axis=1).any()
        rough = inside & (x_tau > 0) & (loss < INFEASIBLE) & jnp.isnan(gradient).any()
        in_range = jnp.isfinite(jnp.hstack(self.parameters(x, setting)).sum() + x.sum())
        undefined = (is_nan & in_range) | rough
        gradient, hessian = (jnp.where(undefined, 0, each) for each in (gradient, hessian))
        return jnp.where(undefined, UNDEFINED, loss), gradient, hessian, aux
