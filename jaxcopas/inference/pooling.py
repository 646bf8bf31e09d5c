"""The uncorrected common-effect and random-effects models, for a block of data sets."""

from typing import Any, NamedTuple

import numpy as np

from jaxcopas.data.batch import Block, each_data_set
from jaxcopas.data.checks import normal_quantile, one_of
from jaxcopas.data.studies import Studies
from jaxcopas.display import classical
from jaxcopas.display.layout import Display, displayed

METHODS = ("common", "DL", "ML", "REML")
_GRID = np.append(0, np.geomspace(1e-6, 1, 25))
_BISECTIONS = 48


@displayed
class RandomEffects(NamedTuple):
    """θ with its standard error, τ, Cochran's Q, and I² as a fraction."""

    theta: Any
    se: Any
    tau: Any
    Q: Any
    I2: Any

    def confint(self, name: str = "theta", level: float = 0.95) -> tuple[Any, Any]:
        """The Wald interval for θ."""
        return around(self, name, normal_quantile(level))

    def _display(self) -> Display:
        return classical.random_effects(self)


def around(estimate: Any, name: str, errors: Any) -> tuple[Any, Any]:
    """θ plus and minus so many standard errors."""
    one_of(name, "the parameter", ("theta",))
    return estimate.theta - errors * estimate.se, estimate.theta + errors * estimate.se


def _pooled(block: Block, tau2: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weights, the weighted mean and the residuals."""
    y, se, mask = block
    weight = mask / (se * se + tau2[:, None])
    theta = (weight * y).sum(axis=1) / weight.sum(axis=1)
    return weight, theta, y - theta[:, None]


def _likelihood_tau2(block: Block, restricted: bool) -> np.ndarray:
    """The likelihood can have two peaks: bisect the score in every bracket of a grid."""
    y, _, mask = block

    def score(part: Block, tau2: np.ndarray) -> np.ndarray:
        weight, _, residual = _pooled(part, tau2)
        total = weight.sum(axis=1)
        adjustment = (weight * weight).sum(axis=1) / total if restricted else 0
        return ((weight * residual) ** 2).sum(axis=1) - total + adjustment

    def height(part: Block, tau2: np.ndarray) -> np.ndarray:
        weight, _, residual = _pooled(part, tau2)
        terms = np.log(np.where(part[2], weight, 1)) - weight * residual**2
        return terms.sum(axis=1) - restricted * np.log(weight.sum(axis=1))

    # The score is negative once τ exceeds the range of the effects.
    spread = np.where(mask, y, -np.inf).max(axis=1) - np.where(mask, y, np.inf).min(axis=1)
    grid = 2 * spread[:, None] ** 2 * _GRID
    rising = np.stack([score(block, column) > 0 for column in grid.T], axis=1)
    rows, cells = np.nonzero(rising[:, :-1] & ~rising[:, 1:])
    part = (block[0][rows], block[1][rows], mask[rows])
    low, high = grid[rows, cells], grid[rows, cells + 1]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        up = score(part, middle) > 0
        low, high = np.where(up, middle, low), np.where(up, high, middle)
    candidates, heights = np.zeros(grid.shape), np.full(grid.shape, -np.inf)
    heights[:, -1] = height(block, grid[:, 0])
    candidates[rows, cells], heights[rows, cells] = low, height(part, low)
    return candidates[np.arange(len(y)), heights.argmax(axis=1)]


def pool(block: Block, method: str) -> RandomEffects:
    """One estimate for each row of a block."""
    zero = np.zeros(len(block[0]))
    weight, _, residual = _pooled(block, zero)
    q, degrees = (weight * residual**2).sum(axis=1), block[2].sum(axis=1) - 1
    # Σw − Σw²/Σw as a sum over pairs, which one huge study does not cancel.
    information = 2 * (weight[:, 1:] * np.cumsum(weight, axis=1)[:, :-1]).sum(axis=1)
    information /= weight.sum(axis=1)
    tau2 = np.maximum(q - degrees, 0) / information
    if method in ("ML", "REML"):
        tau2 = _likelihood_tau2(block, method == "REML")
    share = tau2 / (tau2 + degrees / information)
    if method == "common":
        tau2 = zero
    weight, theta, _ = _pooled(block, tau2)
    return RandomEffects(theta, weight.sum(axis=1) ** -0.5, np.sqrt(tau2), q, share)


def uncorrected(studies: Studies, method: str = "ML") -> RandomEffects:
    """`pool` for one data set."""
    return each_data_set(RandomEffects, lambda block: pool(block, method), studies, None, None)
