"""The variables the solver moves. In them the region is a box, free of the unit of y.

In order: θ, centred and scaled; log(1 + τ²/c), which keeps a gradient at τ = 0; artanh ρ; the
intercept u at the least precise study; and log(1 + slope/SLOPE_KNEE), where the slope is
γ2/median s. With the curve held there are only the first three. Moderators put a variable
for each slope before these; see `Regression`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcopas.likelihood.effects import total
from jaxcopas.likelihood.elementary import log
from jaxcopas.likelihood.parameters import Gamma, Parameters
from jaxcopas.search.regression import Regression, regress, times

THETA, TAU, RHO, INTERCEPT, SLOPE = range(5)
SLOPE_KNEE = 0.1
# Up to this many studies, comparing every pair is quicker than XLA's sort.
_SORTED_ABOVE = 256


class Frame(NamedTuple):
    """A data set in standard units: y = centre + unit · frame.y, and se = unit · frame.se.

    With a `regression`, its fitted values take the place of the centre.

    u = intercept + slope · reach, with reach = median · (1/se − anchor).
    """

    y: Array
    se: Array
    mask: Array
    reach: Array
    n: Array
    centre: Array
    unit: Array
    theta_step: Array
    tau2_knee: Array
    tau2_guess: Array
    median: Array
    anchor: Array
    regression: Regression | None

    @property
    def slopes(self) -> int:
        """How many moderators there are."""
        return 0 if self.regression is None else self.regression.origin.shape[-1] - 1


def _median(values: Array, mask: Array) -> Array:
    values, n = jnp.where(mask, values, jnp.inf), mask.sum()
    middle = jnp.stack([(n - 1) // 2, n // 2])
    if len(values) > _SORTED_ABOVE:
        return jnp.sort(values)[middle].mean()
    ranks = (values < values[:, None]).sum(axis=1)
    return jnp.where(ranks <= middle[:, None], values, 0).max(axis=1).mean()


def standardise(
    y: Array,
    se: Array,
    mask: Array,
    free_curve: Parameters | None = None,
    moderators: Array | None = None,
    held_means: Array | None = None,
) -> Frame:
    """Centre and scale one data set, whose masked slots hold y = 0 and se = 1.

    `free_curve` is what a problem holds, if it estimates the Copas curve. `held_means`, θ and
    the slopes with NaN where free, asks for a regression.
    """
    n = total(jnp.ones_like(y), mask)
    unit = jnp.exp(total(log(se), mask) / n)
    scaled_se = jnp.where(mask, se / unit, 1)
    weight = jnp.where(mask, 1 / scaled_se**2, 0)

    # DerSimonian and Laird's moments, with weights capped so that no one study decides them.
    capped = weight / (1 + weight)
    centre = (capped * y).sum() / capped.sum()
    regression = None
    if held_means is not None:
        regression = regress(y, moderators, capped / capped.sum(), held_means)
    scaled_y = jnp.where(
        mask, (y - (centre if regression is None else regression.fitted)) / unit, 0
    )
    tau2_guess = jnp.maximum((capped * (scaled_y**2 - scaled_se**2)).sum() / capped.sum(), 0)

    median, anchor = unit, 1 / jnp.where(mask, se, 0).max()
    if free_curve is not None:
        # A held γ1 is the intercept at 1/s = 0.
        median, anchor = _median(se, mask), jnp.where(jnp.isnan(free_curve.gamma1), anchor, 0)
    reach = jnp.where(mask, median * (1 / se - anchor), 0)
    theta_step = jnp.sqrt(tau2_guess + 1)
    knee = n / weight.sum()
    return Frame(
        scaled_y, scaled_se, mask, reach, n, centre, unit, theta_step, knee, tau2_guess, median,
        anchor, regression,
    )  # fmt: skip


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


def root(tau2: Array) -> Array:
    """√ has no derivative at 0, where τ rests on its bound and does not move."""
    return jnp.where(tau2 > 0, jnp.sqrt(jnp.where(tau2 > 0, tau2, 1)), 0)


def slope_coordinate(slope: Array) -> Array:
    return jnp.log1p(slope / SLOPE_KNEE)


def slope_at(coordinate: Array) -> Array:
    return SLOPE_KNEE * jnp.expm1(coordinate)


def to_coordinates(gamma: Gamma, frame: Frame) -> Array:
    """γ in the user's units as solver variables. NaN stays NaN, except for γ2 at anchor 0."""
    shift = jnp.where(frame.anchor == 0, 0, gamma.gamma2 * frame.anchor)
    return jnp.stack(
        [
            (gamma.theta - frame.centre) / (frame.unit * frame.theta_step),
            jnp.log1p((gamma.tau / frame.unit) ** 2 / frame.tau2_knee),
            jnp.arctanh(gamma.rho),
            gamma.gamma1 + shift,
            slope_coordinate(gamma.gamma2 / frame.median),
        ]
    )


def natural(x: Array, frame: Frame) -> tuple[list[Array], list[Array], list[Array]]:
    """(θ, τ², ρ, intercept, slope) in standard units, and their first and second derivatives."""
    tau2, rho = frame.tau2_knee * jnp.expm1(x[TAU]), jnp.tanh(x[RHO])
    one, tau2_rate, rho_rate = jnp.ones_like(rho), tau2 + frame.tau2_knee, 1 - rho * rho
    values = [frame.theta_step * x[THETA], tau2, rho]
    first = [frame.theta_step, tau2_rate, rho_rate]
    second = [0 * one, tau2_rate, -2 * rho * rho_rate]
    if x.shape[0] > INTERCEPT:
        slope = slope_at(x[SLOPE])
        values += [x[INTERCEPT], slope]
        first += [one, slope + SLOPE_KNEE]
        second += [0 * one, slope + SLOPE_KNEE]
    return values, first, second


def to_gamma(x: Array, frame: Frame, held: Parameters, tau2_floor: float = 0.0) -> Gamma:
    """Solver variables as γ in the user's units."""
    theta, tau2, rho, *curve = natural(x, frame)[0]
    gamma1, gamma2 = held.gamma1, held.gamma2
    if curve:
        gamma2 = curve[1] * frame.median
        gamma1 = curve[0] - gamma2 * frame.anchor
    tau = root(tau2 + tau2_floor)
    return Gamma(gamma1, gamma2, rho, frame.unit * tau, frame.centre + frame.unit * theta)
