"""From a drop in the likelihood to a verdict: the paper's χ² rule, and the adjusted one.

With the curve estimated, χ² on ℓ alone rejects the truth too often. The adjusted rule keeps every
value that ℓ or ℓ* accepts, divides each statistic by an allowance, and refers the smaller to an
F distribution. docs/method.md has the reasons and the measurements.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from jaxcopas.data.checks import one_of
from jaxcopas.data.errors import InputError, Status
from jaxcopas.inference.engine import Fitted
from jaxcopas.inference.options import CALIBRATIONS, Options
from jaxcopas.inference.pooling import cluster_allowance
from jaxcopas.inference.pooling.regression import regress
from jaxcopas.solve.tails import chi2_from_f, f_from_chi2

COUNTS = ("N", "alpha")
# The allowance when none, and when all, of the variance lies within studies. Near τ = 0 chance
# under-dispersion passes for selection. Chosen on the tuning designs of benchmarks/coverage.py.
_ALLOWANCE = {"theta": (0.7, 1.0), "tau": (1.0, 1.0), "rho": (0.7, 1.45)}
_ALLOWANCE_FOR_SLOPES = (1.0, 1.0)
_ALLOWANCE_FOR_SELECTION = (0.7, 1.3)
# Maximum likelihood and selection both make τ too small, so its upper side needs more room.
_ALLOWANCE_ABOVE_TAU = (1.1, 1.4)


def calibration_of(options: Options, asked: str | None = None) -> str:
    """The calibration that is used. At a held curve χ² holds, and nothing is adjusted."""
    asked = options.calibration if asked is None else asked
    one_of(asked, "calibration", CALIBRATIONS)
    return asked if options.curve is None and options.method != "em" else "chi2"


def has_profile(method: str, calibration: str, name: str) -> bool:
    if method == "conditional" and name in COUNTS:
        return calibration == "adjusted"
    return method != "em"


def _share_within(fitted: Fitted) -> np.ndarray:
    """The mean of s²/(s² + τ²) at each fit."""
    data, tau = fitted.engine.data, fitted.estimate("tau")
    share = np.full(len(tau), np.nan)
    for at in fitted.slabs():
        sizes = data.sizes[fitted.rows[at]]
        shares = 1 / (1 + (np.repeat(tau[at], sizes) / data.flat(fitted.rows[at])[1]) ** 2)
        share[at] = np.add.reduceat(shares, np.cumsum(sizes) - sizes) / sizes
    return share


def _imbalance(fitted: Fitted) -> np.ndarray:
    """Bartlett's factor 1 + 2 Σ h w²/Σ w², with leverages h, over its value for equal studies.

    A few precise studies can be fitted exactly at τ = 0, which inflates the likelihood ratio.
    """
    data, factor = fitted.engine.data, np.ones(len(fitted.rows))
    for slab in fitted.slabs():
        for width, places in data.groups(fitted.rows[slab]):
            at, rows = slab[places], fitted.rows[slab[places]]
            x = data.moderator_block(rows, width)
            line = regress(data.block(rows, width), x, fitted.estimate("tau")[at] ** 2)
            squares = line.weight**2
            leverage = (line.leverage * squares).sum(axis=1) / squares.sum(axis=1)
            factor[at] = (1 + 2 * leverage) / (1 + 2 * (1 + x.shape[2]) / data.sizes[rows])
    return np.maximum(factor, 1)


def _require_varied_errors(fitted: Fitted) -> None:
    for _, (_, se, mask) in fitted.engine.data.slabs(fitted.rows[fitted.status == Status.OK]):
        if (np.where(mask, se, se[:, :1]) == se[:, :1]).all(axis=1).any():
            raise InputError(
                "with all standard errors equal, this model's other parameters fix alpha; "
                "ask about N instead"
            )


@dataclass(frozen=True, eq=False)
class Rule:
    """How values of the parameters `names` are judged. The paper's rule has no allowance."""

    fitted: Fitted
    names: Sequence[str]
    calibration: str

    def __post_init__(self) -> None:
        method = self.fitted.engine.options.method
        if method == "em":
            raise InputError(
                "EM does not maximise a likelihood, so it has no likelihood-ratio tests or "
                'profiles; use its Wald intervals, or selection="em"'
            )
        for name in self.names:
            if not has_profile(method, self.calibration, name):
                raise InputError(
                    f'{name} is not a parameter of the conditional likelihood; use method="full"'
                )

        if "alpha" in self.names and self.fitted.engine.options.general_model:
            _require_varied_errors(self.fitted)

    @property
    def uses_both(self) -> bool:
        """Whether the other likelihood may accept a value too."""
        options = self.fitted.engine.options
        # Alone, the conditional likelihood rejects a true N = n a quarter of the time.
        both = options.method == "full" or any(name in COUNTS for name in self.names)
        # A penalty on N or α replaces the preference for N = n that ℓ* exists to undo.
        own_prior = options.penalty is not None and options.penalty.uses_counts
        return self.calibration == "adjusted" and both and not own_prior

    def likelihoods(self) -> list[Fitted]:
        """The maxima that a value is compared with, the fit's own first."""
        return [self.fitted, self.fitted.by_other_likelihood] if self.uses_both else [self.fitted]

    @cached_property
    def _clusters(self) -> tuple[Any, Any]:
        """How many times clustering inflates the variance of θ or a slope, and its df."""
        data, options = self.fitted.engine.data, self.fitted.engine.options
        means, ratio, df = ("theta", *options.slopes), np.ones(()), np.full((), np.inf)
        for name in set(means).intersection(self.names) if data.clustered else ():
            found = cluster_allowance(data, self.fitted.rows, 1.0 * (np.array(means) == name))
            ratio, df = np.maximum(ratio, found[0]), np.minimum(df, found[1])
        return ratio, df

    @cached_property
    def _bartlett(self) -> np.ndarray:
        return _imbalance(self.fitted)

    def _allowance(self, own: bool, above_tau: np.ndarray | bool) -> np.ndarray:
        if self.calibration == "chi2":
            return self._clusters[0]
        options, share = self.fitted.engine.options, _share_within(self.fitted)
        ends = _ALLOWANCE | dict.fromkeys(options.slopes, _ALLOWANCE_FOR_SLOPES)
        each = [
            np.interp(share, (0, 1), ends.get(name, _ALLOWANCE_FOR_SELECTION))
            for name in self.names
        ]
        if "tau" in self.names:
            each.append(np.where(above_tau, np.interp(share, (0, 1), _ALLOWANCE_ABOVE_TAU), 0))
        # Only as a second opinion on the flat Copas likelihood is one judged more strictly than χ².
        least = float(own or options.general_model is not None)
        allowance = reduce(np.maximum, each, np.full(len(share), least))
        if {"theta", *options.slopes}.intersection(self.names):
            allowance *= self._bartlett
        elif "tau" in self.names:
            allowance *= np.where(above_tau, self._bartlett, 1)
        # Each slope takes a degree of freedom from the estimate of τ.
        spare = self._sizes() - 1
        return allowance * self._clusters[0] * spare / np.maximum(spare - len(options.slopes), 1)

    def _sizes(self) -> np.ndarray:
        return self.fitted.engine.data.sizes[self.fitted.rows]

    def _denominator_df(self) -> np.ndarray:
        spare = np.maximum(self._sizes() - 2 - len(self.fitted.engine.options.slopes), 1)
        return np.minimum(np.inf if self.calibration == "chi2" else 2.0 * spare, self._clusters[1])

    @property
    def _is_plain(self) -> bool:
        return self.calibration == "chi2" and np.isinf(self._clusters[1]).all()

    def statistic(self, likelihood: Fitted, drop: np.ndarray, tau: np.ndarray) -> np.ndarray:
        """Twice a drop in `likelihood`, on the χ² scale. The first axis is the data sets'."""
        if self._is_plain:
            return drop
        above = tau.T > self.fitted.estimate("tau")
        scaled = drop.T / self._allowance(likelihood is self.fitted, above)
        return chi2_from_f(scaled, len(self.names), self._denominator_df()).T

    def cuts(self, z: float, own: bool) -> np.ndarray:
        """√(twice the drop) at which the statistic is z², below and above each estimate.

        The drop is in the fit's `own` likelihood, or in the other.
        """
        if self._is_plain:
            return np.full((2, len(self.fitted.rows)), z)
        allowances = np.stack([self._allowance(own, above) for above in (False, True)])
        return np.sqrt(allowances * f_from_chi2(z * z, 1, self._denominator_df()))
