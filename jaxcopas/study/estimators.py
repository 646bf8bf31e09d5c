"""The estimators of a design. Each turns a chunk of data sets into columns of results."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxcopas.data.batch import DataSets
from jaxcopas.data.checks import each, normal_quantile, one_of
from jaxcopas.data.errors import InputError, Status
from jaxcopas.inference.batching import fit_all
from jaxcopas.inference.calibration import has_profile
from jaxcopas.inference.options import METHODS, PLUG_INS, Options, checked_options
from jaxcopas.likelihood.parameters import CERTAIN, Parameters
from jaxcopas.methods.asymmetry import egger_test, trim_and_fill
from jaxcopas.methods.random_effects import random_effects
from jaxcopas.results.fit import BatchFit
from jaxcopas.search.problem import Region
from jaxcopas.study.capture import without_warnings
from jaxcopas.study.scenarios import Scenario
from jaxcopas.study.settings import fingerprint, known_keys, name_of, number, switch

Columns = dict[str, Any]

TARGETS = ("theta", "tau", "rho", "N")
_COMPARATORS: dict[str, Callable[[DataSets], Any]] = {
    "random-effects": random_effects,
    "random-effects:reml": lambda data: random_effects(data, method="REML"),
    "random-effects:dl": lambda data: random_effects(data, method="DL"),
    "common-effect": lambda data: random_effects(data, method="common"),
    "egger": egger_test,
    "trim-and-fill": trim_and_fill,
}


class Questions(NamedTuple):
    """What a design asks of every estimator."""

    intervals: tuple[str, ...]
    level: float
    widths: bool
    wald: bool
    calibration: str


def _from_ends(name: str, lower: Any, upper: Any, truth: float) -> Columns:
    covered = np.where(
        np.isnan(lower) | np.isnan(upper) | np.isnan(truth),
        np.nan,
        (lower <= truth) & (truth <= upper),
    )
    return {f"{name}_lower": lower, f"{name}_upper": upper, f"{name}_covered": covered}


def _wald(name: str, estimate: Any, error: Any, truth: float, cut: Any) -> Columns:
    ends = _from_ends(name, estimate - cut * error, estimate + cut * error, truth)
    return ends | {f"{name}_wald": (estimate - truth) / error}


@dataclass(frozen=True)
class Copas:
    """`curve` is "free", "true", a plug-in method or a pair. For EM, "true" is its start."""

    name: str
    method: str
    curve: Any
    region: Region
    wald: bool

    def record(self) -> dict[str, Any]:
        return vars(self) | {"region": self.region._asdict()}

    def _options(self, count: int, scenario: Scenario, calibration: str = "adjusted") -> Options:
        true_curve = min(scenario.gamma1, CERTAIN), scenario.gamma2
        selection, start = {"free": None, "true": true_curve}.get(self.curve, self.curve), None
        if self.curve == "em-true" or (self.method, self.curve) == ("em", "true"):
            rho = np.clip(scenario.rho, -self.region.max_rho, self.region.max_rho)
            selection = None if self.method == "em" else "em"
            start = (*true_curve, rho, scenario.tau, scenario.theta)
        return checked_options(
            count, self.method, selection, self.region, start, calibration=calibration
        )

    def check(self, scenario: Scenario) -> None:
        self._options(1, scenario)

    def _likelihood_ratio(self, fits: BatchFit, name: str, truth: float, ask: Questions) -> Columns:
        if name == "rho" and abs(truth) > self.region.max_rho:
            statistic = np.where(np.isnan(fits.loglik), np.nan, np.inf)
        else:
            values: dict[str, Any] = {name: truth}
            statistic = fits.lr_test(**values).statistic
        root = np.copysign(np.sqrt(statistic), np.nan_to_num(getattr(fits, name)) - truth)
        covered = np.where(np.isnan(root), np.nan, np.abs(root) <= normal_quantile(ask.level))
        columns = {f"{name}_root": root, f"{name}_covered": covered}
        if ask.widths:
            lower, upper = fits.confint(name, ask.level)
            columns |= _from_ends(name, lower, upper, truth)
        return columns

    def __call__(self, data: DataSets, scenario: Scenario, ask: Questions) -> Columns:
        fits = BatchFit(fit_all(data, self._options(len(data), scenario, ask.calibration)))
        columns = {name: getattr(fits, name) for name in (*Parameters._fields, "loglik", "status")}
        columns |= {"no_selection": fits.no_selection, "boundary": fits.at_bound()}
        # What these would say is counted in the summary.
        with without_warnings("there are no standard", "rho = 0 leaves"):
            for name in self.intervals(ask):
                truth = scenario.truth(name)
                if np.isnan(truth):
                    continue
                by_wald = self.wald or not has_profile(self.method, fits.calibration, name)
                if by_wald or ask.wald:
                    error, cut = getattr(fits.standard_errors(), name), normal_quantile(ask.level)
                    wald = _wald(name, getattr(fits, name), error, truth, cut)
                    columns |= wald if by_wald else {f"{name}_wald": wald[f"{name}_wald"]}
                if not by_wald:
                    columns |= self._likelihood_ratio(fits, name, truth, ask)
        return columns

    def intervals(self, ask: Questions) -> list[str]:
        return [name for name in ask.intervals if (self.method, name) != ("em", "rho")]


@dataclass(frozen=True)
class Comparator:
    """One of the usual estimators, with its own interval for θ."""

    name: str

    def record(self) -> dict[str, Any]:
        return vars(self)

    def __call__(self, data: DataSets, scenario: Scenario, ask: Questions) -> Columns:
        found = _COMPARATORS[self.name](data)
        columns = {name: getattr(found, name) for name in TARGETS if hasattr(found, name)}
        columns["bias_p_value"] = found.p_value if self.name == "egger" else np.nan
        failed = (data.status == Status.OK) & np.isnan(found.theta)
        columns["status"] = np.where(failed, Status.NOT_CONVERGED, data.status)
        if "theta" in ask.intervals:
            lower, upper = found.confint(level=ask.level)
            columns |= _from_ends("theta", lower, upper, scenario.theta)
            columns["theta_wald"] = (found.theta - scenario.theta) / found.se
        return columns


@dataclass(frozen=True)
class Custom:
    """A user's ``function(y, se)``, or with `batched` ``function(y, se, mask)``."""

    name: str
    function: Callable[..., Any]
    batched: bool

    def record(self) -> dict[str, Any]:
        return vars(self) | {"function": fingerprint(self.function)}

    def __call__(self, data: DataSets, scenario: Scenario, ask: Questions) -> Columns:
        allowed = [name + end for name in TARGETS for end in ("", "_lower", "_upper")]
        values = {name: np.full(len(data), np.nan) for name in allowed}
        status, errors = data.status.copy(), np.full(len(data), "", object)
        usable = np.flatnonzero(status == Status.OK)
        for rows in [usable] * bool(len(usable)) if self.batched else usable[:, None]:
            block = data.block(rows, data.sizes[rows].max()) if self.batched else data.flat(rows)
            try:
                answer = self.function(*block)
            except Exception as error:
                errors[rows] = f"{type(error).__name__}: {error}"
                continue
            answer = answer if isinstance(answer, Mapping) else {"theta": answer}
            known_keys(answer, allowed, f"the result of estimator {self.name!r}")
            for name, value in answer.items():
                values[name][rows] = each(value, f"{name} from estimator {self.name!r}", len(rows))
        estimated = np.isfinite([values[name] for name in TARGETS]).any(axis=0)
        status[(status == Status.OK) & ~estimated] = Status.NOT_CONVERGED
        columns = {name: values[name] for name in TARGETS} | {"status": status, "error": errors}
        for name in ask.intervals:
            ends = values[f"{name}_lower"], values[f"{name}_upper"]
            columns |= _from_ends(name, *ends, scenario.truth(name))
        return columns


Estimator = Copas | Comparator | Custom


def _copas(entry: Mapping[str, Any]) -> Copas:
    known_keys(entry, ("name", "method", "curve", "wald", *Region._fields), "an estimator")
    method, curve = entry.get("method", "full"), entry.get("curve", "free")
    one_of(method, "an estimator's method", METHODS)
    if isinstance(curve, list | tuple):
        curve = tuple(number(value, "an estimator's curve") for value in curve)
    else:
        plug_ins = () if method == "em" else (*PLUG_INS, "em-true")
        one_of(curve, f"the curve of {method}", ("free", "true", *plug_ins))
    region = Region(**{key: number(entry[key], key) for key in Region._fields if key in entry})
    name = str(entry.get("name", method if curve == "free" else f"{method}:{curve}"))
    wald = switch(entry.get("wald", False), "wald") or method == "em"
    return Copas(name, method, curve, region, wald)


def parse_estimator(entry: Any) -> Estimator:
    if callable(entry):
        entry = {"function": entry}
    if isinstance(entry, str):
        if entry in _COMPARATORS:
            return Comparator(entry)
        method, _, curve = entry.partition(":")
        if method not in METHODS:
            raise InputError(
                f"unknown estimator {entry!r}; choose from {', '.join((*METHODS, *_COMPARATORS))}"
            )
        entry = {"method": method, "curve": curve or "free"}
    if not (isinstance(entry, Mapping) and "function" in entry):
        return _copas(entry)
    known_keys(entry, ("name", "function", "batched"), "an estimator")
    if not callable(entry["function"]):
        raise InputError("an estimator's function must be a Python function")
    name = str(entry.get("name", name_of(entry["function"])))
    return Custom(name, entry["function"], switch(entry.get("batched", False), "batched"))
