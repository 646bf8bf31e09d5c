"""The estimators of a design. Each turns a chunk of data sets into columns of results."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxcopas.data.batch import DataSets
from jaxcopas.data.checks import normal_quantile, one_of
from jaxcopas.data.errors import InputError
from jaxcopas.inference.batching import fit_all
from jaxcopas.inference.calibration import has_profile
from jaxcopas.inference.options import METHODS, PLUG_INS, Options, checked_options
from jaxcopas.likelihood.parameters import CERTAIN, Parameters
from jaxcopas.results.fit import BatchFit
from jaxcopas.search.problem import Region
from jaxcopas.study.capture import without_warnings
from jaxcopas.study.comparators import OFFERS, Comparator
from jaxcopas.study.custom import Custom
from jaxcopas.study.scenarios import Scenario
from jaxcopas.study.scoring import TARGETS, Columns, Questions, from_ends, from_wald
from jaxcopas.study.settings import known_keys, name_of, number, switch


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

    def _truths(self, scenario: Scenario, *names: str) -> list[float]:
        if missing := [name for name in names if name not in scenario._fields]:
            raise InputError(
                f"estimator {self.name!r} is given the truth, so every scenario needs "
                + " and ".join(missing)
            )
        return [number(scenario[name], name) for name in names]

    def _options(self, count: int, scenario: Scenario, calibration: str = "adjusted") -> Options:
        selection, start = None if self.curve == "free" else self.curve, None
        if self.curve in ("true", "em-true"):
            gamma1, gamma2 = self._truths(scenario, "gamma1", "gamma2")
            selection = true_curve = min(gamma1, CERTAIN), gamma2
            if self.curve == "em-true" or self.method == "em":
                rho, tau, theta = self._truths(scenario, "rho", "tau", "theta")
                rho = np.clip(rho, -self.region.max_rho, self.region.max_rho)
                selection = None if self.method == "em" else "em"
                start = (*true_curve, rho, tau, theta)
        return checked_options(
            count, self.method, selection, self.region, start, calibration=calibration
        )

    def check(self, scenarios: list[Scenario]) -> None:
        """A missing key or a falling curve is all that can make a scenario unusable."""
        by_slope = sorted(scenarios, key=lambda scenario: -np.nan_to_num(scenario.truth("gamma2")))
        for scenario in {scenario._fields: scenario for scenario in by_slope}.values():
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
            columns |= from_ends(name, lower, upper, truth)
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
                    wald = from_wald(name, getattr(fits, name), error, truth, cut)
                    columns |= wald if by_wald else {f"{name}_wald": wald[f"{name}_wald"]}
                if not by_wald:
                    columns |= self._likelihood_ratio(fits, name, truth, ask)
        return columns

    def intervals(self, ask: Questions) -> list[str]:
        return [
            name
            for name in ask.intervals
            if name in TARGETS and (self.method, name) != ("em", "rho")
        ]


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
        if entry in OFFERS:
            return Comparator(entry)
        method, _, curve = entry.partition(":")
        if method not in METHODS:
            raise InputError(
                f"unknown estimator {entry!r}; choose from {', '.join((*METHODS, *OFFERS))}"
            )
        entry = {"method": method, "curve": curve or "free"}
    if not (isinstance(entry, Mapping) and "function" in entry):
        return _copas(entry)
    known_keys(entry, ("name", "function", "batched"), "an estimator")
    if not callable(entry["function"]):
        raise InputError("an estimator's function must be a Python function")
    name = str(entry.get("name", name_of(entry["function"])))
    return Custom(name, entry["function"], switch(entry.get("batched", False), "batched"))
