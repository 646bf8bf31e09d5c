"""The tables' likelihood with normal true effects, and its maximum."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcopas.data.tables import Counts
from jaxcopas.methods.exact import binomials, hypergeometric
from jaxcopas.methods.exact.hypergeometric import Curve

# The likelihood of one table, by the effect measure.
OF_A_TABLE = {"OR": hypergeometric, "RR": binomials}
# The integrand is followed until its log has dropped by this much.
_DROP = 22.0
_SCAN = np.linspace(0, 1, 17)
_FEWEST_NODES, _NODE_STEP = 28, 0.15
# τ is kept above this, so that nodes stay distinct. At 0 itself no integral is needed.
_LEAST_TAU = 1e-7
# A climb that takes τ past this is heading for infinity.
MOST_TAU = 30.0
_STUDIES_AT_ONCE = 64
_MOST_STEPS, _MOST_HALVINGS = 100, 20


class Point(NamedTuple):
    """The log-likelihood and its derivatives in the coefficients and, if it is free, τ."""

    parameters: np.ndarray
    loglik: float
    gradient: np.ndarray
    information: np.ndarray


def _reach(
    tables: Counts, mean: np.ndarray, tau: float, measure: str
) -> tuple[np.ndarray, np.ndarray]:
    """The true effects between which each study's integrand has its mass."""
    rough_log_chance = OF_A_TABLE[measure].rough_log_chance
    # No chance exceeds 1, so beyond this the normal density alone makes the drop.
    reach = np.sqrt(2 * (_DROP - rough_log_chance(tables, mean)))
    low, high = -reach, reach
    while True:
        z, step = low + (high - low) * _SCAN, (high - low) * _SCAN[1]
        heights = rough_log_chance(tables, mean + tau * z) - z**2 / 2
        inside = heights >= heights.max(axis=1, keepdims=True) - _DROP
        low = np.maximum(low, np.where(inside, z, np.inf).min(axis=1, keepdims=True) - step)
        high = np.minimum(high, np.where(inside, z, -np.inf).max(axis=1, keepdims=True) + step)
        if inside.mean(axis=1).min() > 0.5 or not (high - low < 12 * step).any():
            return mean + tau * low, mean + tau * high


def _nodes(
    low: np.ndarray, high: np.ndarray, y: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """True effects and their weights: the trapezoid rule, crowded around the study's estimate.

    With a zero cell the likelihood is a step, which can be far sharper than the normal density.
    Gauss–Hermite nodes would miss it.
    """
    low, high = np.arcsinh((low - y) / scale), np.arcsinh((high - y) / scale)
    count = max(_FEWEST_NODES, int((high - low).max() / _NODE_STEP))
    places = low + (high - low) * np.linspace(0, 1, count)
    return y + scale * np.sinh(places), scale * np.cosh(places) * (high - low) / (count - 1)


def _integrated(tables: Counts, y: np.ndarray, mean: np.ndarray, tau: float, measure: str) -> Curve:
    """Each study's log-likelihood, with its gradient and Hessian in (mean, τ)."""
    scale = OF_A_TABLE[measure].rough_se(tables)
    effect, widths = _nodes(*_reach(tables, mean, tau, measure), y, scale)
    z, chance = (effect - mean) / tau, OF_A_TABLE[measure].log_chance(tables, effect)
    heights = chance.value - z**2 / 2
    top = heights.max(axis=1, keepdims=True)
    weights = widths * np.exp(heights - top)
    total = weights.sum(axis=1, keepdims=True)
    # Either factor of the integrand can be differentiated. The normal density is the smoother,
    # which matters where a risk nears 1, but its derivatives cancel as τ goes to 0.
    curved, square = chance.bend + chance.slope**2, z * z
    of_table = [chance.slope, chance.slope * z, curved, curved * z, curved * square]
    of_normal = [z / tau, (square - 1) / tau]
    of_normal += [
        each / tau**2 for each in (square - 1, z * (square - 3), square * (square - 5) + 2)
    ]
    means = (np.where(tau < scale / 5, of_table, of_normal) * weights / total).sum(axis=2).T
    gradient, second = means[:, :2], means[:, [[2, 3], [3, 4]]]
    value = top + np.log(total / (tau * np.sqrt(2 * np.pi)))
    return Curve(value[:, 0], gradient, second - gradient[:, :, None] * gradient[:, None])


class Likelihood(NamedTuple):
    """`y` only places the nodes. It and the tables' columns have shape (studies, 1)."""

    tables: Counts
    y: np.ndarray
    design: np.ndarray
    measure: str

    def common(self, coefficients: np.ndarray) -> Point:
        """At τ = 0."""
        design = self.design
        chance = OF_A_TABLE[self.measure].log_chance(self.tables, design @ coefficients[:, None])
        information = -design.T @ (chance.bend * design)
        return Point(coefficients, chance.value.sum(), chance.slope[:, 0] @ design, information)

    def random(self, parameters: np.ndarray) -> Point:
        """τ comes last. The likelihood is even in it, so a step through 0 is reflected."""
        coefficients, tau = parameters[:-1], max(abs(parameters[-1]), _LEAST_TAU)
        design, size = self.design, len(parameters)
        mean = design @ coefficients[:, None]
        pieces = (slice(i, i + _STUDIES_AT_ONCE) for i in range(0, len(mean), _STUDIES_AT_ONCE))
        parts = [
            _integrated(self.tables.take(rows), self.y[rows], mean[rows], tau, self.measure)
            for rows in pieces
        ]
        value, slope, bend = map(np.concatenate, zip(*parts, strict=True))
        chain = np.zeros((len(design), 2, size))
        chain[:, 0, :-1], chain[:, 1, -1] = design, 1
        gradient, hessian = np.tensordot(slope, chain), (chain.mT @ bend @ chain).sum(axis=0)
        return Point(np.append(coefficients, tau), value.sum(), gradient, -hessian)


def _climb(at: Callable[[np.ndarray], Point], start: np.ndarray, most: float = np.inf) -> Point:
    """Newton's method, kept uphill. It gives up once the last parameter passes `most`."""
    point = at(start)
    for _ in range(_MOST_STEPS):
        curvatures, axes = np.linalg.eigh(point.information)
        step = axes @ (point.gradient @ axes / np.maximum(np.abs(curvatures), 1e-10))
        if step @ point.gradient < 1e-11 or point.parameters[-1] > most:
            break
        step /= max(1, np.abs(step).max() / (1 + np.abs(point.parameters).max()))
        for halvings in range(_MOST_HALVINGS):
            trial = at(point.parameters + step / 2**halvings)
            # The last steps gain less than the quadrature's error.
            if trial.loglik > point.loglik - 1e-7:
                break
        else:
            break
        point, gain = trial, trial.loglik - point.loglik
        if gain < 1e-9:
            break
    return point


def maximum(likelihood: Likelihood) -> Point:
    """The better of the peak at τ = 0, whose parameters leave τ out, and one found from above."""
    design, y = likelihood.design, likelihood.y[:, 0]
    start = np.linalg.lstsq(design, y)[0]
    common = _climb(likelihood.common, start)
    # The estimates' own spread includes their sampling error, so half of it is seldom far below τ.
    spread = np.std(y - design @ start) / 2 + 0.01
    random = _climb(likelihood.random, np.append(start, spread), MOST_TAU)
    return random if random.loglik > common.loglik + 1e-6 else common
