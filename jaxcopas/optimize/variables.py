"""A data set in standard units, and the solver's variables for θ, the slopes and τ.

So moderators of any unit, origin or correlation give the solver the same well-scaled problem.

τ's variable is log(1 + τ²/c), which keeps a gradient at τ = 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcopas.data.region import Region
from jaxcopas.likelihood.special import log
from jaxcopas.likelihood.studies import Sample, total

# How many SDs of the effects their mean may lie from their average, without a fast path.
MAX_SHIFT = 10.0


class Scope(NamedTuple):
    """What the solver's variables may depend on. `held` is NaN for the parameters that are free."""

    region: Region
    held: Array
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


def regress(y: Array, moderators: Array | None, weight: Array, held: Array) -> MeanBasis:
    """Weighted least squares by Gram–Schmidt. The weights sum to 1; `held` is NaN where free."""
    columns = jnp.ones((len(y), 1))
    if moderators is not None:
        columns = jnp.hstack([columns, jnp.where(weight[:, None] > 0, moderators, 0)])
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

    With a `regression`, its fitted values take the place of the centre. One unit of θ's variable
    is `theta_step`; `tau2_knee` is the c above, and `tau2_guess` a moment estimate of τ².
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
    regression: MeanBasis | None

    @property
    def plainly_heterogeneous(self) -> Array:
        """Whether τ is so far from 0 that no peak lies there."""
        return (self.n > 24) & (self.tau2_guess * jnp.sqrt(self.n) > 8)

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


def standardise(sample: Sample, held_means: Array | None = None) -> Frame:
    """Centre and scale one data set, whose masked slots hold y = 0 and se = 1.

    `held_means`, θ and the slopes with NaN where free, asks for a regression.
    """
    y, se, mask, moderators, _ = sample
    n = total(jnp.ones_like(y), mask)
    unit = jnp.exp(total(log(se), mask) / n)
    se = jnp.where(mask, se / unit, 1)
    weight = jnp.where(mask, 1 / se**2, 0)

    # DerSimonian and Laird's moments, with weights capped so that no one study decides them.
    capped = weight / (1 + weight)
    centre = (capped * y).sum() / capped.sum()
    regression = None
    if held_means is not None:
        regression = regress(y, moderators, capped / capped.sum(), held_means)
    y = jnp.where(mask, (y - (centre if regression is None else regression.fitted)) / unit, 0)
    tau2_guess = jnp.maximum((capped * (y**2 - se**2)).sum() / capped.sum(), 0)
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
        regression=regression,
    )


def mean_variables(means: Array, frame: Frame) -> Array:
    """The variables that come closest to these values of θ and the slopes."""
    assert frame.regression is not None
    change = means - frame.regression.origin
    return times(frame.regression.projection, change) / (frame.unit * frame.theta_step)


def coefficients(x: Array, frame: Frame) -> Array:
    """θ and the slopes, from their variables."""
    assert frame.regression is not None
    change = times(frame.regression.mixing, x) * frame.unit * frame.theta_step
    return frame.regression.origin + change


def tau_variable(tau2: Array, frame: Frame) -> Array:
    """From τ² in standard units."""
    return jnp.log1p(tau2 / frame.tau2_knee)


def tau2_at(x: Array, frame: Frame) -> Array:
    """The inverse of `tau_variable`."""
    return frame.tau2_knee * jnp.expm1(x)


def safe_sqrt(tau2: Array) -> Array:
    """√ has no derivative at 0, where τ rests on its bound and does not move."""
    return jnp.where(tau2 > 0, jnp.sqrt(jnp.where(tau2 > 0, tau2, 1)), 0)
