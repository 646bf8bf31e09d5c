"""A data set in standard units, and the solver's variables for θ, the slopes and τ.

So moderators of any unit, origin or correlation give the solver the same well-scaled problem.

τ's variable is log(1 + τ²/c), which keeps a gradient at τ = 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcopas.data.region import Region
from jaxcopas.likelihood.copas import Derivatives
from jaxcopas.likelihood.special import log
from jaxcopas.likelihood.studies import Sample, total


class Scope(NamedTuple):
    """What a model's variables may depend on. `held` and `alpha` are NaN where they are free."""

    region: Region
    held: Array
    alpha: Array
    least_se: Array
    median_se: Array
    most_se: Array


class MeanBasis(NamedTuple):
    """Variables x stand for the coefficients origin + mixing @ x and the means fitted + basis @ x.

    A held coefficient has a zero column in `basis` and `mixing`. `projection` takes a change in
    the coefficients to the variables that come closest to it.
    """

    origin: Array
    mixing: Array
    fitted: Array
    basis: Array
    projection: Array


def times(matrix: Array, vector: Array) -> Array:
    """A product too small to be worth a call to a library."""
    return (matrix * vector).sum(axis=-1)


def regress(y: Array, moderators: Array, weight: Array, held: Array) -> MeanBasis:
    """Weighted least squares by Gram–Schmidt. The weights sum to 1; `held` is NaN where free."""
    columns = jnp.hstack([jnp.ones((len(y), 1)), jnp.where(weight[:, None] > 0, moderators, 0)])
    free, size = jnp.isnan(held), len(held)
    basis, mixing = jnp.zeros_like(columns), jnp.zeros((size, size))
    for index in range(size):
        column, mix = columns[:, index] * free[index], jnp.eye(size)[index] * free[index]
        if index:
            overlap = times(basis.T, weight * column)
            column, mix = column - times(basis, overlap), mix - times(mixing, overlap)
        length = jnp.sqrt(jnp.where(free[index], (weight * column**2).sum(), 1))
        basis = basis.at[:, index].set(column / length)
        mixing = mixing.at[:, index].set(mix / length)
    known = jnp.where(free, 0, held)
    origin = known + times(mixing, times(basis.T, weight * (y - times(columns, known))))
    projection = (basis.T[:, None] * (weight * columns.T)).sum(axis=-1)
    return MeanBasis(origin, mixing, times(columns, origin), basis, projection)


# Up to this many studies, comparing every pair is quicker than XLA's sort.
_SORTED_ABOVE = 256


class Frame(NamedTuple):
    """The user's y = centre + unit · y, and their se = unit · se.

    The centre is a weighted mean or a held θ, or with moderators the fitted values of `regression`.
    One unit of θ's variable is `theta_step`; `tau2_knee` is the c above, and `tau2_guess` a moment
    estimate of τ². If the studies are `plainly_heterogeneous`, no optimum lies at τ = 0.
    """

    y: Array
    se: Array
    mask: Array
    n: Array
    centre: Array
    unit: Array
    theta_step: Array
    tau2_knee: Array
    tau2_guess: Array
    plainly_heterogeneous: Array
    regression: MeanBasis | None

    @property
    def slopes(self) -> int:
        """How many moderators there are."""
        return 0 if self.regression is None else self.regression.origin.shape[-1] - 1


def median(values: Array, mask: Array) -> Array:
    values, n = jnp.where(mask, values, jnp.inf), mask.sum()
    middle = jnp.stack([(n - 1) // 2, n // 2])
    if len(values) > _SORTED_ABOVE:
        return jnp.sort(values)[middle].mean()
    ranks = (values < values[:, None]).sum(axis=1)
    return jnp.where(ranks <= middle[:, None], values, 0).max(axis=1).mean()


def standardise(sample: Sample, held_means: Array) -> Frame:
    """Centre and scale one data set, whose masked slots hold y = 0 and se = 1.

    `held_means` is θ and the slopes, with NaN where they are free.
    """
    y, se, mask, moderators = sample.y, sample.se, sample.mask, sample.moderators
    n = total(jnp.ones_like(y), mask)
    unit = jnp.exp(total(log(se), mask) / n)
    se = jnp.where(mask, se / unit, 1)
    weight = jnp.where(mask, 1 / se**2, 0)

    # DerSimonian and Laird's moments, with weights capped so that no one study decides them.
    capped = weight / (1 + weight)
    shares = capped * (1 / capped.sum())
    if moderators is None:
        regression, mean = None, (shares * y).sum()
        centre = jnp.where(jnp.isnan(held_means[0]), mean, held_means[0])
    else:
        regression = regress(y, moderators, shares, held_means)
        centre = regression.fitted
    y = jnp.where(mask, (y - centre) / unit, 0)
    tau2_guess = jnp.maximum((shares * (y**2 - se**2)).sum(), 0)
    # Distance from a held θ is no heterogeneity: selection may explain it instead.
    heterogeneity = tau2_guess - (shares * y).sum() ** 2
    return Frame(
        y=y,
        se=se,
        mask=mask,
        n=n,
        centre=centre,
        unit=unit,
        theta_step=jnp.sqrt(tau2_guess + 1),
        tau2_knee=n / weight.sum(),
        tau2_guess=tau2_guess,
        plainly_heterogeneous=(n > 24) & (heterogeneity * jnp.sqrt(n) > 8),
        regression=regression,
    )


def mean_variables(means: Array, frame: Frame) -> Array:
    """The variables that come closest to these values of θ and the slopes."""
    if frame.regression is None:
        return (means - frame.centre) / (frame.unit * frame.theta_step)
    change = means - frame.regression.origin
    return times(frame.regression.projection, change) / (frame.unit * frame.theta_step)


def coefficients(x: Array, frame: Frame) -> Array:
    """θ and the slopes, from their variables."""
    if frame.regression is None:
        return frame.centre + x * frame.unit * frame.theta_step
    change = times(frame.regression.mixing, x) * frame.unit * frame.theta_step
    return frame.regression.origin + change


def tau_variable(tau2: Array, frame: Frame) -> Array:
    """From τ² in standard units."""
    return jnp.log1p(tau2 / frame.tau2_knee)


def tau2_at(x: Array, frame: Frame, index: int = 0) -> Derivatives:
    """The inverse of `tau_variable`, with its derivatives as the variable of this index."""
    # XLA vectorises exp but not expm1, whose digits near 0 do not matter here.
    tau2 = frame.tau2_knee * (jnp.exp(x) - 1)
    rate = tau2 + frame.tau2_knee
    return Derivatives(tau2, {index: rate}, {(index, index): rate})


def safe_sqrt(tau2: Array) -> Array:
    """√ has no derivative at 0, where τ rests on its bound and does not move."""
    return jnp.where(tau2 > 0, jnp.sqrt(jnp.where(tau2 > 0, tau2, 1)), 0)
