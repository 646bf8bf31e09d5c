"""`jaxcopas.average` as an estimator of a design."""

from collections.abc import Mapping
from dataclasses import dataclass
from inspect import signature
from typing import Any

from jaxcopas.data.batch import DataSets
from jaxcopas.methods.average.priors import checked_priors
from jaxcopas.methods.average.result import Average
from jaxcopas.study.comparators import Comparator, Offer
from jaxcopas.study.selection_models import model_record, parse_model
from jaxcopas.study.settings import known_keys, listed

SHORT_FORMS: dict[str, dict[str, Any]] = {
    "average": {},
    "average:positive-null": {"favours": "positive", "null_weight": 0.5},
}
_OPTIONS = tuple(signature(checked_priors).parameters)[1:]


@dataclass(frozen=True)
class Averaging(Comparator):
    options: Mapping[str, Any]

    @property
    def offer(self) -> Offer:
        def average(data: DataSets) -> Average:
            return Average(data, checked_priors(len(data), **self.options))

        return Offer(average, ("theta", "tau", "N"))

    def record(self) -> dict[str, Any]:
        """With every default spelled out, so that a study cannot resume under other priors."""
        priors = checked_priors(1, **self.options)
        models = [
            model_record(part.mechanism.model)
            | {"name": part.name, "weight": part.weight, "prior": part.mechanism.prior.record()}
            for part in priors.components
        ]
        given = {name: getattr(priors, name) for name in _OPTIONS if hasattr(priors, name)}
        given = {name: x.item() if hasattr(x, "item") else x for name, x in given.items()}
        return {"name": self.name, "method": "average", **given, "models": models}


def parse_average(entry: Mapping[str, Any]) -> Averaging:
    known_keys(entry, ("name", "method", *_OPTIONS), "an average")
    options = {name: entry[name] for name in _OPTIONS if name in entry}
    if not isinstance(options.get("models", {}), Mapping):
        models = listed(options["models"], "models")
        options["models"] = [parse_model(x) if isinstance(x, Mapping) else x for x in models]
    checked_priors(1, **options)
    return Averaging(str(entry.get("name", "average")), options)
