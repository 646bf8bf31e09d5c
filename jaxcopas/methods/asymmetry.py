"""The usual checks of a funnel plot, for one data set or many."""

from typing import Any, NamedTuple

import numpy as np

from jaxcopas.data.batch import Block
from jaxcopas.data.checks import normal_quantile
from jaxcopas.data.moderators import identifies_slopes
from jaxcopas.display import classical
from jaxcopas.display.layout import Display, displayed
from jaxcopas.inference.pooling import Coefficient, pool, theta_interval
from jaxcopas.inference.pooling.heterogeneity import heterogeneity
from jaxcopas.inference.pooling.regression import regress
from jaxcopas.methods.arguments import each_data_set

_MOST_TRIMS = 100


@displayed
class Egger(NamedTuple):
    """The regression y = theta + bias · se, weighted by 1/se², and the t test of bias = 0."""

    bias: Any
    t: Any
    df: Any
    p_value: Any
    theta: Any
    se: Any

    def confint(self, name: str = "theta", level: float = 0.95) -> tuple[Any, Any]:
        """The t interval for the effect at se = 0."""
        return theta_interval(self, name, level, self.df)

    def _display(self) -> Display:
        return classical.egger(self)


@displayed
class TrimAndFill(NamedTuple):
    """The DerSimonian–Laird fit with `missing` studies added; `side` is −1 (left) or 1 (right)."""

    theta: Any
    se: Any
    tau: Any
    N: Any
    missing: Any
    side: Any

    def confint(self, name: str = "theta", level: float = 0.95) -> tuple[Any, Any]:
        """The Wald interval for θ, which takes the added studies as real."""
        return theta_interval(self, name, level)

    def _display(self) -> Display:
        return classical.trim_and_fill(self)


class _FailSafe(NamedTuple):
    N: Any


def _se_as_moderator(block: Block) -> np.ndarray:
    """NaN for a data set whose standard errors are all equal."""
    _, se, mask = block
    x = (se * mask)[..., None]
    return np.where(identifies_slopes(x, mask)[:, None, None], x, np.nan)


def _egger(block: Block) -> Egger:
    y, se, mask = block
    fit, df = regress(block, _se_as_moderator(block), np.zeros(len(y))), mask.sum(axis=1) - 2
    dispersion = fit.squares / df
    # There is no test if the line fits to within rounding.
    dispersion[dispersion <= 1e-26 * ((y / se) ** 2).sum(axis=1)] = np.nan
    theta, bias = fit.coefficients.T
    theta_se, bias_se = np.sqrt(dispersion) * np.linalg.norm(fit.root, axis=2).T
    return Egger(bias, bias / bias_se, df, Coefficient(bias, bias_se, df).p_value, theta, theta_se)


def egger_test(y: Any, se: Any = None, mask: Any = None) -> Egger:
    """Egger's regression test of funnel asymmetry. `theta` is the effect extrapolated to se = 0."""
    return each_data_set("Egger's test", Egger, _egger, y, se, mask)


def _missing_side(block: Block) -> np.ndarray:
    """Opposite to the slope of a random-effects regression on se, with τ² by moments."""
    x = _se_as_moderator(block)
    slope = regress(block, x, heterogeneity(block, x, "DL").tau2).coefficients[:, 1]
    return np.where(slope < 0, 1, -1)


def _trim_and_fill(block: Block) -> TrimAndFill:
    side, mask = _missing_side(block), block[2]
    # Turn each funnel so that studies are missing on the left, and sort it.
    turned = -side[:, None] * block[0]
    order = np.argsort(np.where(mask, turned, np.inf), axis=1, kind="stable")
    y, se = (np.take_along_axis(a, order, axis=1) for a in (turned, block[1]))
    n, place = mask.sum(axis=1), np.arange(mask.shape[1])
    missing = np.zeros(len(y), int)
    for _ in range(_MOST_TRIMS):
        kept = place < (n - missing)[:, None]
        centre = pool((y, se, kept), "DL").theta[:, None]
        # Rounding must not decide the sign of a study that lies at the centre.
        offset = np.where(np.abs(y - centre) > 1e-12 * np.abs(centre), y - centre, 0)
        ranks = 1 + np.where(mask, np.abs(offset), np.inf).argsort(axis=1, kind="stable").argsort(1)
        positive = (ranks * (mask & (offset > 0))).sum(axis=1)
        l0 = (4 * positive - n * (n + 1)) / (2 * n - 1)
        previous, missing = missing, np.clip(np.round(l0), 0, n - 2).astype(int)
        if (missing == previous).all():
            break
    filled = np.hstack([y, 2 * centre - y]), np.hstack([se, se]), np.hstack([mask, mask & ~kept])
    fit = pool(filled, "DL")
    values = np.array([-side * fit.theta, fit.se, fit.tau, n + missing, missing, side])
    return TrimAndFill(*np.where(missing == previous, values, np.nan))


def trim_and_fill(y: Any, se: Any = None, mask: Any = None) -> TrimAndFill:
    """Duval and Tweedie's method, with the estimator L0. NaN where its iteration cycles."""
    return each_data_set("trim and fill", TrimAndFill, _trim_and_fill, y, se, mask)


def fail_safe_n(y: Any, se: Any = None, mask: Any = None) -> Any:
    """Rosenthal's count of null studies that would lift the one-sided combined p to 0.05."""

    def count(block: Block) -> list[np.ndarray]:
        combined = (block[0] / block[1]).sum(axis=1) / normal_quantile(0.9)
        return [np.ceil(np.maximum(combined**2 - block[2].sum(axis=1), 0))]

    return each_data_set("the fail-safe N", _FailSafe, count, y, se, mask).N
