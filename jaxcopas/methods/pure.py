"""`estimate`: the fit as a pure, differentiable function."""

from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from jaxcopas.effects.base import Effects
from jaxcopas.inference.model_checks import check_if_known
from jaxcopas.inference.options import Curve, ValuesByName
from jaxcopas.likelihood.outcomes import Sampling
from jaxcopas.likelihood.parameters import Gamma, split
from jaxcopas.likelihood.studies import pure_sample
from jaxcopas.methods.posing import is_usable, posed
from jaxcopas.models.base import Model
from jaxcopas.models.recipe import Recipe
from jaxcopas.search.peaks import Climbs
from jaxcopas.search.penalty import Penalty, PenaltyFunction
from jaxcopas.search.problem import Bound, Problem
from jaxcopas.solve.step import CONVERGED
from jaxcopas.solve.types import Solver
from jaxcopas.solve.undefined import with_nan_derivatives


class Estimate(NamedTuple):
    """The estimates of the Copas model, as JAX arrays. They are NaN if the data were unusable.

    Attributes
    ----------
    N, alpha, gamma1, gamma2, rho, tau, theta, loglik, converged, no_selection
        As in a `Fit`.
    active_bounds
        For each bound of the region, whether the maximum lies on it.

    Examples
    --------
    >>> jc.Estimate._fields[:3]
    ('N', 'alpha', 'gamma1')
    """

    N: Array
    alpha: Array
    gamma1: Array
    gamma2: Array
    rho: Array
    tau: Array
    theta: Array
    loglik: Array
    converged: Array
    no_selection: Array
    active_bounds: dict[str, Array]

    @property
    def gamma(self) -> Gamma[Array]:
        """The five of γ."""
        return Gamma(self.gamma1, self.gamma2, self.rho, self.tau, self.theta)


class ModelEstimate(NamedTuple):
    """`Estimate` for any other model, or with moderators.

    Attributes
    ----------
    N, alpha, tau, theta, loglik, converged, no_selection, active_bounds
        As in an `Estimate`.
    selection
        The model's own parameters by name.
    beta
        The slopes.

    Examples
    --------
    >>> jc.ModelEstimate._fields[:3]
    ('N', 'alpha', 'selection')
    """

    N: Array
    alpha: Array
    selection: dict[str, Array]
    tau: Array
    theta: Array
    beta: Array
    loglik: Array
    converged: Array
    no_selection: Array
    active_bounds: dict[str, Array]


def estimate(
    y: ArrayLike | Sampling,
    se: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    *,
    model: Model | None = None,
    effects: Effects | None = None,
    moderators: ArrayLike | None = None,
    method: str | None = None,
    selection: Curve | None = None,
    hold: ValuesByName | None = None,
    min_probability: ArrayLike | None = None,
    max_slope: ArrayLike | None = None,
    max_rho: ArrayLike | None = None,
    solver: Solver = "newton",
    penalty: PenaltyFunction | None = None,
) -> Estimate | ModelEstimate:
    """The maximum that `fit` finds, as a pure function for jit, vmap and differentiation.

    Derivatives with respect to `y`, `se`, `moderators`, `selection` and what `penalty` closes
    over come from the implicit function theorem at the maximum; a parameter on a bound stays on it.

    Parameters
    ----------
    y, se, mask
        One data set, of shape (n,). Traced data cannot be checked, so unusable data give NaN, with
        NaN derivatives, and ``converged=False``. For counts or means, give one of
        `jaxcopas.sampling` in place of both `y` and `se`.
    moderators
        An array of numbers with one row a study. `hold` calls their slopes "x1", "x2", ...
    model, effects, method, selection, hold, min_probability, max_slope, max_rho, solver, penalty
        As for `fit`.

    Returns
    -------
    Estimate or ModelEstimate
        The first for the Copas model without moderators.

    Examples
    --------
    >>> studies = jc.load_example("egger2001")
    >>> with jax.enable_x64(True):
    ...     found = jc.estimate(studies.y, studies.se, selection=(-0.7, 0.2))
    >>> abs(float(found.theta) - jc.fit(studies, selection=(-0.7, 0.2)).theta) < 1e-8
    True
    """
    recipe, problem, options = posed(
        "estimate",
        pure_sample(y, se, mask, moderators),
        model=model,
        effects=effects,
        method=method,
        selection=selection,
        hold=hold,
        solver=solver,
        penalty=penalty,
        min_probability=min_probability,
        max_slope=max_slope,
        max_rho=max_rho,
    )
    recipe = recipe._replace(detail=options.is_the_papers)
    found, values = _estimate(recipe, problem, options.penalty)
    check_if_known(recipe.model, values, problem.se, problem.mask, problem.moderators)
    return found


@partial(jax.jit, static_argnums=0)
def _estimate(
    recipe: Recipe, problem: Problem, penalty: Penalty | None
) -> tuple[Estimate | ModelEstimate, Array]:
    """And its parameters in order. `recipe.detail` says whether they are the paper's."""
    climbs, names = recipe.search(penalty).climbs(problem), recipe.model.names
    peak = jax.tree.map(itemgetter(climbs.best), climbs.peaks)
    on = {str(bound.name): peak.bounds & int(bound) != 0 for bound in Bound}
    usable = is_usable(recipe.model, problem, peak)

    def numbers(inputs: tuple[Problem, Penalty | None, Climbs, Array]) -> tuple[Array, Array]:
        problem, penalty, climbs, usable = inputs
        moving = recipe.search(penalty).smoothed(problem, climbs)
        values = jnp.where(jnp.isnan(problem.held), moving.parameters, problem.held)
        return jnp.where(usable, values, jnp.nan), jnp.where(usable, moving.loglik, jnp.nan)

    values, loglik = with_nan_derivatives(numbers, (problem, penalty, climbs, usable))
    verdicts = (
        loglik,
        usable & (peak.error <= CONVERGED),
        usable & peak.no_selection,
        {name: usable & reached for name, reached in on.items()},
    )
    if recipe.detail:
        return Estimate._make([*values, *verdicts]), values
    at = split(names, values)
    selection = dict(zip(names, at.own, strict=True))
    return ModelEstimate(at.N, at.alpha, selection, at.tau, at.theta, at.slopes, *verdicts), values
