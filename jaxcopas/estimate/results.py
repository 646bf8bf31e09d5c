"""A fit of one data set, and of many. They share every field and method."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcopas.data.batch import pieces
from jaxcopas.data.errors import InputError, Status, warn
from jaxcopas.data.studies import Studies, checked_studies, numbers
from jaxcopas.estimate import intervals
from jaxcopas.estimate.answers import Interval, LikelihoodRatio, Profile, named_bounds
from jaxcopas.estimate.engine import Engine, take
from jaxcopas.estimate.hypotheses import held_values
from jaxcopas.estimate.notes import fit_notes
from jaxcopas.estimate.options import one_of, whole_number
from jaxcopas.estimate.problem import CONVERGED, Bound, Peak, Region
from jaxcopas.estimate.random_effects import normal_quantile
from jaxcopas.model.parameters import Gamma, Parameters

# Data sets whose profiles are in memory together.
_SLAB = 4096
_MISSED_PEAK = 1e-3


def _estimate_of(name: str) -> Any:
    column = Parameters._fields.index(name)
    return property(lambda self: self._out(self._peak.parameters[:, column]))


class Result:
    """What `Fit` and `BatchFit` have in common."""

    N = _estimate_of("N")
    alpha = _estimate_of("alpha")
    gamma1 = _estimate_of("gamma1")
    gamma2 = _estimate_of("gamma2")
    rho = _estimate_of("rho")
    tau = _estimate_of("tau")
    theta = _estimate_of("theta")

    def __init__(self, engine: Engine, rows: np.ndarray, peak: Peak, status: np.ndarray) -> None:
        self._engine, self._rows, self._peak, self._status = engine, rows, peak, status
        # Later intervals and tests start from these, so the caller must not write to them.
        for array in (*peak, status):
            array.flags.writeable = False
        self._intervals: dict[tuple[str, float], tuple[np.ndarray, np.ndarray]] = {}

    def _out(self, values: np.ndarray) -> Any:
        """Values with one entry a data set, in the form this kind of result gives them."""
        return values

    @property
    def method(self) -> str:
        return self._engine.options.method

    @property
    def fixed_curve(self) -> bool:
        """Whether the selection curve was held rather than estimated."""
        return self._engine.options.curve is not None

    @property
    def region(self) -> Region:
        return Region(*(self._out(bound[self._rows]) for bound in self._engine.options.region))

    @property
    def gamma(self) -> Gamma:
        return Gamma(self.gamma1, self.gamma2, self.rho, self.tau, self.theta)

    @property
    def n(self) -> Any:
        """The number of published studies."""
        return self._out(self._engine.data.sizes[self._rows])

    @property
    def loglik(self) -> Any:
        return self._out(self._peak.loglik)

    @property
    def converged(self) -> Any:
        """Whether the gradient vanishes and the curvature is that of a maximum."""
        return self._out(self._status == Status.OK)

    @property
    def no_selection(self) -> Any:
        """Whether the best fit has every study published. Then rho and the curve are NaN."""
        return self._out(self._peak.no_selection)

    @property
    def active_bounds(self) -> Any:
        """The names of the bounds that the maximum lies on."""
        return named_bounds(self._out(self._peak.bounds))

    def at_bound(self, name: str | None = None) -> Any:
        """Whether the maximum lies on the named bound, or on any."""
        if name is None:
            return self._out(self._peak.bounds != 0)
        one_of(name, "the bound", tuple(Bound.__members__))
        return self._out(self._peak.bounds & Bound[name] != 0)

    def _slabs(self) -> list[np.ndarray]:
        """The positions of the data sets that have estimates, in pieces."""
        return pieces(np.flatnonzero(np.isfinite(self._peak.loglik)), _SLAB)

    def _check_maximum(self, highest: np.ndarray) -> None:
        missed = highest > self._peak.loglik + _MISSED_PEAK
        if missed.any():
            warn(
                f"for {missed.sum()} of {len(missed)} data sets, a point under the hypothesis has "
                "a higher likelihood than the fit: it lies outside the region, or on a peak that "
                "the fit missed. Its statistic is taken as 0."
            )

    def confint(self, name: str = "theta", level: float = 0.95) -> Interval:
        """The profile-likelihood interval for "theta", "tau", "rho", "N" or "alpha".

        Each end is the outermost crossing of the χ²₁ cut. `lower_set_by` and `upper_set_by` of
        the result name any bound of the region that an end rests on.
        """
        one_of(name, "the parameter", intervals.NAMES)
        cut = normal_quantile(level)
        if (name, cut) not in self._intervals:
            ends, flags = np.full((2, len(self._rows)), np.nan), np.zeros((2, len(self._rows)), int)
            highest = self._peak.loglik.copy()
            for at in self._slabs():
                ends[:, at], flags[:, at], highest[at] = intervals.interval_ends(
                    self._engine, self._rows[at], take(self._peak, at), name, cut
                )
            self._check_maximum(highest)
            if lost := (np.isnan(ends).any(axis=0) & np.isfinite(highest)).sum():
                warn(f"an end of the interval for {name} was not found for {lost} data sets")
            self._intervals[name, cut] = ends, flags
        ends, flags = (array.copy() for array in self._intervals[name, cut])
        return Interval(self._out(ends[0]), self._out(ends[1]), level, tuple(map(self._out, flags)))

    def _held_loglik(self, held: np.ndarray) -> np.ndarray:
        """The maximum of ℓ at each of `held`, shape (data sets, points, 7)."""
        loglik, points = np.full(held.shape[:2], np.nan), held.shape[1]
        for at in self._slabs():
            each = np.repeat(at, points)
            flat = held[at].reshape(len(each), -1)
            peak = self._engine.maximise(self._rows[each], flat, self._peak.parameters[each])
            # A climb that stalled gives only a lower limit, and so a p-value that is too small.
            stalled = np.isfinite(peak.loglik) & ~(peak.error <= CONVERGED)
            if stalled.any():
                warn(f"{stalled.sum()} searches under the hypothesis did not converge")
            loglik[at] = peak.loglik.reshape(-1, points)
        self._check_maximum(loglik.max(axis=1, initial=-np.inf))
        return loglik

    def _statistic(self, loglik: np.ndarray) -> np.ndarray:
        return 2 * np.maximum(self._peak.loglik[:, None] - loglik, 0)

    def lr_test(self, **values: Any) -> LikelihoodRatio:
        """Test given values of any of the seven parameters, as in ``lr_test(theta=0.0)``.

        The others are profiled out. Values that the data rule out, such as N < n, give an
        infinite statistic.
        """
        from scipy.special import chdtrc

        held = held_values(values, self._engine.options, self._rows)
        if not self.fixed_curve and np.any(np.asarray(values.get("rho", 1)) == 0):
            warn("rho = 0 leaves the selection curve unidentified, so this test is not χ²")
        statistic = self._statistic(self._held_loglik(held[:, None]))[:, 0]
        df = int((~np.isnan(held)).any(axis=0).sum())
        return LikelihoodRatio(self._out(statistic), self._out(chdtrc(df, statistic)), df, "chi2")

    def profile(self, name: str = "theta", values: Any = None, points: int = 41) -> Profile:
        """The profile log-likelihood at `values`, or at `points` across the 99% interval."""
        count = len(self._rows)
        if values is None:
            grid = np.linspace(*self.confint(name, 0.99), whole_number(points, "points", 2)).T
        else:
            grid = np.atleast_1d(numbers(values, "values"))
        if grid.shape[:-1] not in ((), (count,)) or not grid.shape[-1]:
            raise InputError("values must be a list of numbers, or one such list a data set")
        grid = np.broadcast_to(grid, (count, grid.shape[-1]))
        held = np.full((*grid.shape, len(Parameters._fields)), np.nan)
        for at in self._slabs():
            rows = np.repeat(self._rows[at], grid.shape[1])
            named = held_values({name: grid[at].ravel()}, self._engine.options, rows)
            held[at] = named.reshape(len(at), grid.shape[1], -1)
        loglik = self._held_loglik(held)
        return Profile(name, *map(self._out, (grid, loglik, self._statistic(loglik))))


class Fit(Result):
    """The fit of one data set; `studies` holds the data."""

    def __init__(self, batch: Result, index: int, studies: Studies | None = None) -> None:
        at = np.array([index])
        super().__init__(batch._engine, batch._rows[at], take(batch._peak, at), batch._status[at])
        self._studies = studies

    def _out(self, values: np.ndarray) -> Any:
        return values[0].item() if values.ndim == 1 else values[0]

    @property
    def studies(self) -> Studies:
        if self._studies is None:
            self._studies = checked_studies(*self._engine.data.flat(self._rows))
        return self._studies

    @property
    def status(self) -> Status:
        return Status(self._status[0])

    @property
    def notes(self) -> list[str]:
        """Plain sentences on what the estimates rest on."""
        return fit_notes(self)

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={getattr(self, name):.4g}" for name in Parameters._fields[::-1])
        return (
            f"Fit({shown}, converged={self.converged}, no_selection={self.no_selection}, "
            f"active_bounds={self.active_bounds})"
        )


class BatchFit(Result):
    """The fits of many data sets. Each field is an array, and ``fits[i]`` is a `Fit`."""

    @property
    def status(self) -> np.ndarray:
        """One `Status` code a data set."""
        return self._status

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: int) -> Fit:
        if not isinstance(index, int | np.integer):
            raise TypeError("a batch is indexed by one whole number; slice its fields instead")
        return Fit(self, range(len(self))[index])

    def __iter__(self) -> Iterator[Fit]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return (
            f"BatchFit({len(self):,} data sets: {self.converged.sum():,} converged, "
            f"{self.no_selection.sum():,} with no selection, {self.at_bound().sum():,} on a bound)"
        )
