"""The estimators of a design. Each turns a chunk of data sets into columns of results."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxcopas.data.batch import Batch
from jaxcopas.data.checks import each, normal_quantile
from jaxcopas.data.errors import InputError, Status
from jaxcopas.data.region import Region
from jaxcopas.data.types import Record
from jaxcopas.fitting.batching import fit_all
from jaxcopas.fitting.calibration import has_profile, method_for
from jaxcopas.fitting.intervals import interval_names
from jaxcopas.fitting.options import METHODS, PLUG_INS, Options, checked_options, region_for
from jaxcopas.fitting.result import BatchFit
from jaxcopas.inputs.sampled import SAMPLINGS
from jaxcopas.likelihood.parameters import CERTAIN, Parameters, parameter_names
from jaxcopas.models import Model
from jaxcopas.models.registry import built_in
from jaxcopas.simulation import comparators
from jaxcopas.simulation.capture import without_warnings
from jaxcopas.simulation.comparators import OFFERS, Comparator, require_free_names
from jaxcopas.simulation.scenarios import Scenario
from jaxcopas.simulation.scoring import (
    BOOKKEEPING,
    TARGETS,
    Columns,
    Estimated,
    Scoring,
    excludes_zero,
    from_ends,
    from_wald,
    parse_knows,
)
from jaxcopas.simulation.settings import (
    DEFAULT_MODEL,
    choice,
    fingerprint,
    imported,
    known_keys,
    name_of,
    number,
    parse_model,
    record_unless_default,
    switch,
)

# A user's function returns θ, or estimates and ends by name, or a result with `confint`.
Returned: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | Estimated

_ENDS = ("_lower", "_upper")


def parameters_of(function: Callable[..., Returned]) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):
        return {}


def _parameter(key: str) -> str:
    """The parameter that a result is of: "tau", for both "tau" and "tau_lower"."""
    return key.rpartition("_")[0] if key.endswith(_ENDS) else key


def _is_a_test(answer: Mapping[str, ArrayLike]) -> bool:
    """Whether it says only yes or no, and so has not failed for giving no estimate."""
    return bool(answer) and all(np.asarray(value).dtype == bool for value in answer.values())


def _as_mapping(answer: Returned, level: float) -> Mapping[str, ArrayLike]:
    if hasattr(answer, "theta") and hasattr(answer, "confint"):
        lower, upper = answer.confint("theta", level)
        return {"theta": answer.theta, "theta_lower": lower, "theta_upper": upper}
    return answer if isinstance(answer, Mapping) else {"theta": answer}


@dataclass(frozen=True)
class UserEstimator:
    """A user's ``function(y, se)``, or with `batched` ``function(y, se, mask)``.

    If it has arguments named `moderators` or `cluster`, it is given those too.
    """

    name: str
    function: Callable[..., Returned]
    batched: bool

    def record(self) -> Record:
        return vars(self) | {"function": fingerprint(self.function)}

    def _keywords(self, data: Batch) -> dict[str, bool]:
        """Which of `moderators` and `cluster` to pass, and whether the data have each.

        One that the data lack is passed, as None, only if the function has no default for it.
        """
        positional = 3 if self.batched else 2
        accepted = dict(list(parameters_of(self.function).items())[positional:])
        takes_any = any(each.kind is each.VAR_KEYWORD for each in accepted.values())
        present = {"moderators": bool(data.moderator_names), "cluster": data.clustered}
        return {
            name: there
            for name, there in present.items()
            if (there and (takes_any or name in accepted))
            or (name in accepted and accepted[name].default is inspect.Parameter.empty)
        }

    def _arguments(
        self, data: Batch, rows: np.ndarray, keywords: dict[str, bool]
    ) -> tuple[tuple[np.ndarray, ...], dict[str, np.ndarray | None]]:
        """Padded blocks for a batched function; otherwise the arrays of the one row in `rows`."""
        width, part = data.sizes[rows].max(), slice(None) if self.batched else 0
        blocks = {"moderators": data.moderator_block, "cluster": data.cluster_block}
        named = {key: blocks[key](rows, width)[part] if keywords[key] else None for key in keywords}
        return data.block(rows, width) if self.batched else data.flat(rows), named

    def _check_names(self, answer: Mapping[str, ArrayLike], scenario: Scenario) -> None:
        for key in answer:
            if not isinstance(key, str) or _parameter(key) in BOOKKEEPING:
                raise InputError(f"estimator {self.name!r} cannot name a result {key!r}")
        estimates = set(map(_parameter, answer)) & {*TARGETS, *scenario._fields}
        if answer and not estimates and not _is_a_test(answer):
            raise InputError(
                f"estimator {self.name!r} returns {', '.join(map(repr, answer))}, none of which is "
                f"{', '.join(TARGETS)}, a key of the scenario, or True or False"
            )

    def __call__(self, data: Batch, scenario: Scenario, scoring: Scoring) -> Columns:
        values: dict[str, np.ndarray] = defaultdict(lambda: np.full(len(data), np.nan))
        status, errors = data.status.copy(), np.full(len(data), "", object)
        usable, keywords = np.flatnonzero(status == Status.OK), self._keywords(data)
        tested = np.zeros(len(data), bool)
        # The data sets of each call: all in one, or one in each.
        calls = usable[None, :] if self.batched and len(usable) else usable[:, None]
        for rows in calls:
            block, named = self._arguments(data, rows, keywords)
            try:
                results = _as_mapping(self.function(*block, **named), scoring.level)
            except Exception as error:
                errors[rows] = f"{type(error).__name__}: {error}"
                continue
            self._check_names(results, scenario)
            tested[rows] = _is_a_test(results)
            for name, value in results.items():
                values[name][rows] = each(value, f"{name} from estimator {self.name!r}", len(rows))
        with_ends = {_parameter(key) for key in values if key.endswith(_ENDS)}
        columns = {name: values[name] for name in sorted({"theta", *map(_parameter, values)})}
        scored = [columns[name] for name in columns if name in (*TARGETS, *scenario._fields)]
        answered = tested | np.isfinite(scored).any(axis=0)
        status[(status == Status.OK) & ~answered] = Status.NOT_CONVERGED
        for name in (*scoring.intervals, *sorted(with_ends - set(TARGETS))):
            lower, upper = (values[name + end] for end in _ENDS)
            columns |= from_ends(name, lower, upper, scenario.truth(name))
        return columns | {"status": status, "error": errors}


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

    def __call__(self, data: Batch, scenario: Scenario, ask: Scoring) -> Columns:
        options = self._options(
            len(data), scenario, ask.calibration, ask.sampling, data.moderator_names
        )
        fits = BatchFit(fit_all(data, options, check_share=True))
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
        if entry in comparators.SHORT_FORMS:
            return comparators.parse_average(comparators.SHORT_FORMS[entry] | {"name": entry})
        if entry in built_in("models"):
            return _by_its_default(entry, methods)
        if entry in _SHORT_FORMS:
            return _model_fit(_SHORT_FORMS[entry] | {"name": entry})
        method, colon, curve = entry.partition(":")
        if colon and method not in (*METHODS, *OFFERS, *comparators.SHORT_FORMS):
            return _users_own({"function": entry}, folders)
        if method not in METHODS:
            fits = *METHODS, *built_in("models"), *_SHORT_FORMS
            choices = ", ".join((*fits, *comparators.SHORT_FORMS, *OFFERS))
            raise InputError(
                f"unknown estimator {entry!r}; choose from {choices}, or module:function"
            )
        entry = {"method": method, "curve": curve or "free"}
    if isinstance(entry, Mapping) and entry.get("method") == "average":
        return comparators.parse_average(entry)
    if not (isinstance(entry, Mapping) and "function" in entry):
        return _model_fit(entry)
    return _users_own(entry, folders)
