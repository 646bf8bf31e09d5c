"""The package's methods that a design may name, beside the likelihood fits."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from inspect import signature
from typing import NamedTuple

import numpy as np

from jaxcopas.averaging.priors import SCALES, Priors, checked_priors
from jaxcopas.averaging.result import Average
from jaxcopas.classical.asymmetry import egger_test, pet_peese, trim_and_fill
from jaxcopas.classical.estimates import theta_interval
from jaxcopas.classical.random_effects import random_effects
from jaxcopas.data.batch import Batch, Block
from jaxcopas.data.errors import InputError, Status
from jaxcopas.data.types import Record
from jaxcopas.inputs.arguments import each_data_set
from jaxcopas.simulation.scenarios import Scenario
from jaxcopas.simulation.scoring import (
    BOOKKEEPING,
    NUMBERS,
    TARGETS,
    Columns,
    Estimated,
    Scoring,
    from_ends,
    parse_knows,
)
from jaxcopas.simulation.settings import (
    known_keys,
    listed,
    model_record,
    parse_effects,
    parse_model,
)


class Offer(NamedTuple):
    """`function(data sets)` returns `theta` and `confint(name, level)`, for each of `intervals`.

    The result's `tau`, `rho`, `N`, `se`, `status` and slopes are used if it has them. `bias_test`
    names its attribute that is the p-value of a test for publication bias.
    """

    function: Callable[[Batch], Estimated]
    intervals: tuple[str, ...] = ("theta",)
    bias_test: str | None = None


class _WaldEstimates(NamedTuple):
    """Estimates whose intervals are θ ± z × se."""

    theta: np.ndarray
    se: np.ndarray

    def confint(self, name: str, level: float) -> tuple[np.ndarray, np.ndarray]:
        return theta_interval(self, name, level)


def _plain_mean(data: Batch) -> _WaldEstimates:
    """Unweighted, with the standard error that it has if there is no heterogeneity."""

    def mean(block: Block) -> list[np.ndarray]:
        y, se, mask = block
        return [total / mask.sum(axis=1) for total in (y.sum(1), np.linalg.norm(se * mask, axis=1))]

    return each_data_set("the plain mean", _WaldEstimates, mean, data, None, None)


def _published_pet_peese(data: Batch) -> _WaldEstimates:
    """As the field's benchmark runs it: no clusters, and a normal interval."""
    found = pet_peese([data.flat(row) for row in np.arange(len(data))[:, None]])
    return _WaldEstimates(found.theta, found.se)


OFFERS = {
    "random-effects": Offer(random_effects),
    "random-effects:reml": Offer(partial(random_effects, method="REML")),
    "random-effects:kh": Offer(partial(random_effects, method="REML", knapp_hartung=True)),
    "random-effects:dl": Offer(partial(random_effects, method="DL")),
    "common-effect": Offer(partial(random_effects, method="common")),
    "mean": Offer(_plain_mean),
    "egger": Offer(egger_test, bias_test="p_value"),
    "trim-and-fill": Offer(trim_and_fill),
    "pet-peese": Offer(pet_peese),
    "pet-peese:published": Offer(_published_pet_peese),
}


def require_free_names(names: Iterable[str]) -> None:
    if taken := [name for name in names if name in (*BOOKKEEPING, *NUMBERS)]:
        raise InputError(
            f"{taken[0]!r} is a column of the results; give the moderator or parameter another name"
        )


def slope_columns(found: Estimated) -> Columns:
    """A batch's slopes, each under its moderator's name."""
    names = getattr(found, "moderator_names", ())
    require_free_names(names)
    if names and hasattr(found, "beta"):
        return dict(zip(names, found.beta.T, strict=True))
    return {}


@dataclass(frozen=True)
class Comparator:
    """One of `OFFERS`, with its own intervals."""

    name: str

    def offer(self, scoring: Scoring) -> Offer:
        return OFFERS[self.name]

    def record(self) -> Record:
        return vars(self)

    def __call__(self, data: Batch, scenario: Scenario, scoring: Scoring) -> Columns:
        offer = self.offer(scoring)
        found = offer.function(data)
        slopes = slope_columns(found)
        columns = {name: getattr(found, name) for name in TARGETS if hasattr(found, name)} | slopes
        if offer.bias_test:
            columns["bias_p_value"] = getattr(found, offer.bias_test)
        status = getattr(found, "status", data.status)
        failed = (status == Status.OK) & np.isnan(found.theta)
        columns["status"] = np.where(failed, Status.NOT_CONVERGED, status)
        for name in (*(name for name in offer.intervals if name in scoring.intervals), *slopes):
            lower, upper = found.confint(name, scoring.level)
            columns |= from_ends(name, lower, upper, scenario.truth(name))
        if "theta" in scoring.intervals and hasattr(found, "se"):
            columns["theta_wald"] = (found.theta - scenario.truth("theta")) / found.se
        return columns


SHORT_FORMS: dict[str, Record] = {
    "average": {},
    "average:positive-null": {"favours": "positive", "null_weight": 0.5},
}
_OPTIONS = tuple(signature(checked_priors).parameters)[1:]


@dataclass(frozen=True)
class Averaging(Comparator):
    """`priors(count)` gives the priors for that many data sets."""

    priors: Callable[[int], Priors]
    sampling: str | None
    knows: tuple[str, ...] | None

    def offer(self, scoring: Scoring) -> Offer:
        def average(data: Batch) -> Average:
            sampling = self.sampling or scoring.sampling
            return Average(data, replace(self.priors(len(data)), sampling=sampling))

        return Offer(average, ("theta", "tau", "N"))

    def record(self) -> Record:
        """With every default spelled out, so that a study cannot resume under other priors."""
        priors = self.priors(1)
        models = [
            model_record(part.mechanism.model)
            | {"name": part.name, "weight": part.weight, "prior": part.mechanism.prior.record()}
            for part in priors.components
        ]
        given = {name: getattr(priors, name) for name in _OPTIONS if hasattr(priors, name)}
        given = {name: x.item() if hasattr(x, "item") else x for name, x in given.items()}
        if self.sampling is None:
            del given["sampling"]
        if self.knows:
            given["knows"] = self.knows
        given |= {"default_scales": SCALES, "models": models}
        return {"name": self.name, "method": "average", **given}


def parse_average(entry: Mapping[str, object]) -> Averaging:
    known_keys(entry, ("name", "method", "knows", *_OPTIONS), "an average")
    options = {name: entry[name] for name in _OPTIONS if name in entry}
    if not isinstance(options.get("models", {}), Mapping):
        models = listed(options["models"], "models")
        options["models"] = [parse_model(x) if isinstance(x, Mapping) else x for x in models]
    if "effects" in options:
        options["effects"] = parse_effects(options["effects"])
    check: Callable[..., Priors] = checked_priors
    priors = check(1, **options)
    sampling = priors.sampling if "sampling" in options else None
    knows = parse_knows(entry.get("knows"))
    name = entry.get("name", f"average:{'+'.join(knows)}" if knows else "average")
    return Averaging(str(name), partial(check, **options), sampling, knows)
