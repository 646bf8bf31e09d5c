"""`jaxcopas.average` as an estimator of a design."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from inspect import signature

from jaxcopas.data.batch import DataSets
from jaxcopas.data.types import Record
from jaxcopas.methods.average.priors import SCALES, Priors, checked_priors
from jaxcopas.methods.average.result import Average
from jaxcopas.study.comparators import Comparator, Offer
from jaxcopas.study.knowledge import parse_knows
from jaxcopas.study.scoring import Scoring
from jaxcopas.study.selection_models import model_record, parse_effects, parse_model
from jaxcopas.study.settings import known_keys, listed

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
        def average(data: DataSets) -> Average:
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
