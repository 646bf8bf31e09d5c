"""The estimators of a design. Each turns a chunk of data sets into columns of results."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from jaxcopas.data.batch import DataSets
from jaxcopas.data.checks import normal_quantile
from jaxcopas.data.errors import InputError
from jaxcopas.data.types import Record
from jaxcopas.inference.batching import fit_all
from jaxcopas.inference.calibration import has_profile, method_for
from jaxcopas.inference.options import METHODS, PLUG_INS, Options, checked_options, region_for
from jaxcopas.inference.ranges import interval_names
from jaxcopas.inference.sampled import SAMPLINGS
from jaxcopas.likelihood.parameters import CERTAIN, Parameters, parameter_names
from jaxcopas.models import Model
from jaxcopas.models.registry import built_in
from jaxcopas.results.fit import BatchFit
from jaxcopas.search.problem import Region
from jaxcopas.study import averaging
from jaxcopas.study.capture import without_warnings
from jaxcopas.study.comparators import OFFERS, Comparator, require_free_names
from jaxcopas.study.custom import UserEstimator, parameters_of
from jaxcopas.study.importing import imported
from jaxcopas.study.knowledge import parse_knows
from jaxcopas.study.scenarios import Scenario
from jaxcopas.study.scoring import Columns, Scoring, excludes_zero, from_ends, from_wald
from jaxcopas.study.selection_models import DEFAULT_MODEL, parse_model, record_unless_default
from jaxcopas.study.settings import choice, known_keys, name_of, number, switch


@dataclass(frozen=True, kw_only=True)
class ModelFit:
    """A selection model's fit.

    `curve` is "free", "true", a plug-in method or a pair. For EM, "true" is its start.
    `by_default` says that `method` is the model's default, which the design did not name.
    """

    name: str
    method: str
    curve: str | tuple[float, ...]
    region: Region
    wald: bool
    model: Model
    hold: Mapping[str, float]
    sampling: str | None
    knows: tuple[str, ...] | None = None
    by_default: bool = False

    def record(self) -> Record:
        """The default model, and an empty `hold`, are left out."""
        model = record_unless_default(self.model)
        record = vars(self) | {"region": self.region._asdict(), "model": model}
        del record["by_default"]
        return {key: value for key, value in record.items() if value not in (None, {})}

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
        sampling: str = "own",
        slopes: tuple[str, ...] = (),
    ) -> Options:
        selection, start = None if self.curve == "free" else self.curve, None
        if self.curve in ("true", "em-true"):
            gamma1, gamma2 = self._truths(scenario, *self.model.curve)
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
            method=None if self.by_default else self.method,
            selection=selection,
            hold=self.hold,
            start=start,
            calibration=calibration,
            sampling=self.sampling or sampling,
            **limits,
        )

    def check(self, scenarios: list[Scenario], generated: bool) -> None:
        """A missing key or a falling curve is all that can make a scenario unusable."""
        by_slope = sorted(scenarios, key=lambda scenario: -np.nan_to_num(scenario.truth("gamma2")))
        for scenario in {scenario._fields: scenario for scenario in by_slope}.values():
            # A generator's moderators are not known yet, so any other key may name a slope.
            others = set(scenario._fields) - set(parameter_names(self.model.names))
            slopes = tuple(others & self.hold.keys()) if generated else ()
            self._options(1, scenario, slopes=slopes)

    def _likelihood_ratio(self, fits: BatchFit, name: str, truth: float, ask: Scoring) -> Columns:
        ranges = dict(zip(self.model.names, self.model.limits(self.region), strict=True))
        lowest, highest = ranges.get(name, (-np.inf, np.inf))
        if not lowest <= truth <= highest:
            statistic = np.where(np.isnan(fits.loglik), np.nan, np.inf)
        else:
            statistic = fits.lr_test({name: truth}).statistic
        root = np.copysign(np.sqrt(statistic), np.nan_to_num(fits.parameters[name]) - truth)
        covered = np.where(np.isnan(root), np.nan, np.abs(root) <= normal_quantile(ask.level))
        columns = {f"{name}_root": root, f"{name}_covered": covered}
        if ask.widths:
            lower, upper = fits.confint(name, ask.level)
            columns |= from_ends(name, lower, upper, truth)
        return columns

    def _rejected(self, fits: BatchFit, name: str, columns: Columns, level: float) -> np.ndarray:
        """Whether no effect is excluded: by the interval's ends if they are known, else by test."""
        if f"{name}_lower" in columns:
            return excludes_zero(columns[f"{name}_lower"], columns[f"{name}_upper"])
        root = np.sqrt(fits.lr_test({name: 0}).statistic)
        return np.where(np.isnan(root), np.nan, root > normal_quantile(level))

    def __call__(self, data: DataSets, scenario: Scenario, ask: Scoring) -> Columns:
        options = self._options(
            len(data), scenario, ask.calibration, ask.sampling, data.moderator_names
        )
        fits = BatchFit(fit_all(data, options))
        require_free_names({*options.slopes, *self.model.names} - set(Parameters._fields))
        columns = fits.parameters | {"loglik": fits.loglik, "status": fits.status}
        columns |= {"no_selection": fits.no_selection, "boundary": fits.at_bound()}
        has = set(interval_names(options)) - self.hold.keys()
        if fits._fitted.options.knows_total:
            has.discard("N")
        if self.method == "em":
            has.discard("rho")
        unidentified = (f"{name} = 0 leaves" for name in self.model.without_bias())
        # What these would say is counted in the summary.
        with without_warnings("there are no standard", *unidentified):
            for name in (name for name in ask.intervals if name in has):
                truth = scenario.truth(name)
                if np.isnan(truth):
                    continue
                method = method_for(options, [name], fits.calibration)
                by_wald = self.wald or not has_profile(method, fits.calibration, name)
                if by_wald or ask.wald:
                    error, cut = getattr(fits.standard_errors(), name), normal_quantile(ask.level)
                    wald = from_wald(name, fits.parameters[name], error, truth, cut)
                    columns |= wald if by_wald else {f"{name}_wald": wald[f"{name}_wald"]}
                if not by_wald:
                    columns |= self._likelihood_ratio(fits, name, truth, ask)
                if name in ("theta", *options.slopes):
                    columns[f"{name}_rejected"] = (
                        self._rejected(fits, name, columns, ask.level)
                        if truth
                        else 1 - columns[f"{name}_covered"]
                    )
        return columns


Estimator = ModelFit | Comparator | UserEstimator


_SHORT_FORMS: dict[str, Record] = {
    "3psm": {"method": "conditional", "model": {"name": "step", "monotone": False}},
    "4psm": {
        "method": "conditional",
        "model": {"name": "step", "cuts": (0.025, 0.5), "monotone": False},
    },
}


def _curve(given: object, method: str, model: Model) -> str | tuple[float, ...]:
    if given != "free" and not model.curve:
        raise InputError(f"the {model.title} model has no curve; use hold instead")
    if isinstance(given, list | tuple):
        return tuple(number(value, "an estimator's curve") for value in given)
    plug_ins = () if method == "em" else (*PLUG_INS, "em-true")
    return choice(given, f"the curve of {method}", ("free", "true", *plug_ins))


def _model_fit(given: object) -> ModelFit:
    keys = "name", "method", "curve", "wald", "model", "hold", "sampling", "knows", *Region._fields
    entry = known_keys(given, keys, "an estimator")
    model = parse_model(entry.get("model", DEFAULT_MODEL))
    method = choice(entry.get("method", "full"), "an estimator's method", METHODS)
    curve = _curve(entry.get("curve", "free"), method, model)
    if not isinstance(held := entry.get("hold", {}), Mapping):
        raise InputError(f"hold must be a table by name, such as {{tau = 0.1}}, not {held!r}")
    hold = {name: number(value, f"hold's {name}") for name, value in held.items()}
    limits = {key: number(entry[key], key) for key in Region._fields if key in entry}
    words = [method, model.noun.lower()] if record_unless_default(model) else [method]
    if curve != "free":
        words.append(str(curve))
    words += [f"{name}={value:g}" for name, value in sorted(hold.items())]
    if knows := parse_knows(entry.get("knows")):
        words.append("+".join(knows))
    sampling = None
    if "sampling" in entry:
        words.append(sampling := choice(entry["sampling"], "sampling", SAMPLINGS))
    return ModelFit(
        name=str(entry.get("name", ":".join(words))),
        method=method,
        curve=curve,
        region=region_for(model, limits),
        wald=switch(entry.get("wald", False), "wald") or method == "em",
        model=model,
        hold=hold,
        sampling=sampling,
        knows=knows,
    )


def _by_its_default(model: str, begun_with: Mapping[str, str]) -> ModelFit:
    """A built-in model by its own likelihood, or by the one with which the study began."""
    fit = _model_fit({"name": model, "model": model})
    method = begun_with.get(model, fit.model.default_method)
    return replace(fit, method=method, by_default=method == fit.model.default_method)


def _users_own(entry: Mapping[str, object], folders: Sequence[Path]) -> UserEstimator:
    known_keys(entry, ("name", "function", "batched"), "an estimator")
    function = given = entry["function"]
    if isinstance(given, str) and ":" in given:
        function = imported(given, "estimator", folders)
    if not callable(function):
        raise InputError('an estimator\'s function must be a Python function, or "module:function"')
    name = given if isinstance(given, str) else name_of(function)
    batched = isinstance(given, str) and "mask" in parameters_of(function)
    return UserEstimator(
        str(entry.get("name", name)), function, switch(entry.get("batched", batched), "batched")
    )


def parse_estimator(
    entry: object, folders: Sequence[Path], methods: Mapping[str, str]
) -> Estimator:
    """A user's module is sought in `folders` first. `methods` are those of a study begun."""
    if callable(entry):
        entry = {"function": entry}
    if isinstance(entry, str):
        if entry in OFFERS:
            return Comparator(entry)
        if entry in averaging.SHORT_FORMS:
            return averaging.parse_average(averaging.SHORT_FORMS[entry] | {"name": entry})
        if entry in built_in("models"):
            return _by_its_default(entry, methods)
        if entry in _SHORT_FORMS:
            return _model_fit(_SHORT_FORMS[entry] | {"name": entry})
        method, colon, curve = entry.partition(":")
        if colon and method not in (*METHODS, *OFFERS, *averaging.SHORT_FORMS):
            return _users_own({"function": entry}, folders)
        if method not in METHODS:
            fits = *METHODS, *built_in("models"), *_SHORT_FORMS
            choices = ", ".join((*fits, *averaging.SHORT_FORMS, *OFFERS))
            raise InputError(
                f"unknown estimator {entry!r}; choose from {choices}, or module:function"
            )
        entry = {"method": method, "curve": curve or "free"}
    if isinstance(entry, Mapping) and entry.get("method") == "average":
        return averaging.parse_average(entry)
    if not (isinstance(entry, Mapping) and "function" in entry):
        return _model_fit(entry)
    return _users_own(entry, folders)
