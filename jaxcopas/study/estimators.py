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
from jaxcopas.inference.options import METHODS, PLUG_INS, Options, checked_options, region_for
from jaxcopas.inference.ranges import interval_names
from jaxcopas.likelihood.parameters import CERTAIN
from jaxcopas.models import Copas, Model
from jaxcopas.results.fit import BatchFit
from jaxcopas.search.problem import Region
from jaxcopas.study import averaging
from jaxcopas.study.capture import without_warnings
from jaxcopas.study.comparators import OFFERS, Comparator, require_free_names
from jaxcopas.study.custom import UserEstimator
from jaxcopas.study.scenarios import Scenario
from jaxcopas.study.scoring import Columns, Scoring, from_ends, from_wald
from jaxcopas.study.selection_models import model_record, parse_model
from jaxcopas.study.settings import known_keys, name_of, number, switch


@dataclass(frozen=True)
class ModelFit:
    """A selection model's fit.

    `curve` is "free", "true", a plug-in method or a pair. For EM, "true" is its start.
    """

    name: str
    method: str
    curve: Any
    region: Region
    wald: bool
    model: Model

    def record(self) -> dict[str, Any]:
        record = vars(self) | {"region": self.region._asdict(), "model": model_record(self.model)}
        # Stored designs name no model for the Copas one.
        return {k: v for k, v in record.items() if k != "model" or self.model != Copas()}

    def _truths(self, scenario: Scenario, *names: str) -> list[float]:
        if missing := [name for name in names if name not in scenario._fields]:
            raise InputError(
                f"estimator {self.name!r} is given the truth, so every scenario needs "
                + " and ".join(missing)
            )
        return [number(scenario[name], name) for name in names]

    def _options(
        self,
        count: int,
        scenario: Scenario,
        calibration: str = "adjusted",
        slopes: tuple[str, ...] = (),
    ) -> Options:
        selection, start = None if self.curve == "free" else self.curve, None
        if self.curve in ("true", "em-true"):
            gamma1, gamma2 = self._truths(scenario, "gamma1", "gamma2")
            selection = true_curve = min(gamma1, CERTAIN), gamma2
            if self.curve == "em-true" or self.method == "em":
                rho, tau, theta = self._truths(scenario, "rho", "tau", "theta")
                rho = np.clip(rho, -self.region.max_rho, self.region.max_rho)
                selection = None if self.method == "em" else "em"
                start = (*true_curve, rho, tau, theta)
        limits = {name: getattr(self.region, name) for name in self.model.region}
        return checked_options(
            count,
            slopes,
            model=self.model,
            method=self.method,
            selection=selection,
            start=start,
            calibration=calibration,
            **limits,
        )

    def check(self, scenarios: list[Scenario]) -> None:
        """A missing key or a falling curve is all that can make a scenario unusable."""
        by_slope = sorted(scenarios, key=lambda scenario: -np.nan_to_num(scenario.truth("gamma2")))
        for scenario in {scenario._fields: scenario for scenario in by_slope}.values():
            self._options(1, scenario)

    def _likelihood_ratio(self, fits: BatchFit, name: str, truth: float, ask: Scoring) -> Columns:
        ranges = dict(zip(self.model.names, self.model.limits(self.region), strict=True))
        lowest, highest = ranges.get(name, (-np.inf, np.inf))
        if not lowest <= truth <= highest:
            statistic = np.where(np.isnan(fits.loglik), np.nan, np.inf)
        else:
            values: dict[str, Any] = {name: truth}
            statistic = fits.lr_test(values).statistic
        root = np.copysign(np.sqrt(statistic), np.nan_to_num(fits.parameters[name]) - truth)
        covered = np.where(np.isnan(root), np.nan, np.abs(root) <= normal_quantile(ask.level))
        columns = {f"{name}_root": root, f"{name}_covered": covered}
        if ask.widths:
            lower, upper = fits.confint(name, ask.level)
            columns |= from_ends(name, lower, upper, truth)
        return columns

    def __call__(self, data: DataSets, scenario: Scenario, ask: Scoring) -> Columns:
        options = self._options(len(data), scenario, ask.calibration, data.moderator_names)
        fits = BatchFit(fit_all(data, options))
        require_free_names({*options.slopes, *self.model.names} - set(Copas().names))
        columns = fits.parameters | {"loglik": fits.loglik, "status": fits.status}
        columns |= {"no_selection": fits.no_selection, "boundary": fits.at_bound()}
        has = set(interval_names(options)) - ({"rho"} if self.method == "em" else set())
        # What these would say is counted in the summary.
        with without_warnings("there are no standard", "rho = 0 leaves", "b = 0 leaves"):
            for name in (name for name in ask.intervals if name in has):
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


Estimator = ModelFit | Comparator | UserEstimator


_SHORT_FORMS: dict[str, dict[str, Any]] = {
    "step": {"model": "step"},
    "probit": {"model": "probit"},
    "3psm": {"method": "conditional", "model": {"name": "step", "monotone": False}},
    "4psm": {
        "method": "conditional",
        "model": {"name": "step", "cuts": (0.025, 0.5), "monotone": False},
    },
}


def _selection(entry: Mapping[str, Any]) -> ModelFit:
    known_keys(entry, ("name", "method", "curve", "wald", "model", *Region._fields), "an estimator")
    model = parse_model(entry.get("model", "copas"))
    method, curve = entry.get("method", "full"), entry.get("curve", "free")
    one_of(method, "an estimator's method", METHODS)
    if isinstance(curve, list | tuple):
        curve = tuple(number(value, "an estimator's curve") for value in curve)
    else:
        plug_ins = () if method == "em" else (*PLUG_INS, "em-true")
        one_of(curve, f"the curve of {method}", ("free", "true", *plug_ins))
    region = region_for(
        model, {key: number(entry[key], key) for key in Region._fields if key in entry}
    )
    detail = curve if model == Copas() else model.record()["name"]
    name = str(entry.get("name", method if detail == "free" else f"{method}:{detail}"))
    wald = switch(entry.get("wald", False), "wald") or method == "em"
    return ModelFit(name, method, curve, region, wald, model)


def parse_estimator(entry: Any) -> Estimator:
    if callable(entry):
        entry = {"function": entry}
    if isinstance(entry, str):
        if entry in OFFERS:
            return Comparator(entry)
        if entry in averaging.SHORT_FORMS:
            return averaging.parse_average(averaging.SHORT_FORMS[entry] | {"name": entry})
        if entry in _SHORT_FORMS:
            return _selection(_SHORT_FORMS[entry] | {"name": entry})
        method, _, curve = entry.partition(":")
        if method not in METHODS:
            choices = ", ".join((*METHODS, *averaging.SHORT_FORMS, *_SHORT_FORMS, *OFFERS))
            raise InputError(f"unknown estimator {entry!r}; choose from {choices}")
        entry = {"method": method, "curve": curve or "free"}
    if isinstance(entry, Mapping) and entry.get("method") == "average":
        return averaging.parse_average(entry)
    if not (isinstance(entry, Mapping) and "function" in entry):
        return _selection(entry)
    known_keys(entry, ("name", "function", "batched"), "an estimator")
    if not callable(entry["function"]):
        raise InputError("an estimator's function must be a Python function")
    name = str(entry.get("name", name_of(entry["function"])))
    return UserEstimator(name, entry["function"], switch(entry.get("batched", False), "batched"))
