"""Selection models in a design: how they are named and stored."""

from collections.abc import Mapping

from jaxcopas.data.errors import InputError
from jaxcopas.data.types import Record
from jaxcopas.effects.base import Effects
from jaxcopas.effects.mixture import joined
from jaxcopas.models.base import Model
from jaxcopas.models.registry import named
from jaxcopas.study.settings import fingerprint

DEFAULT_MODEL = "copas"


def parse_model(entry: object) -> Model:
    """A model, its name, or a table of its `name`, its `effects` and its settings."""
    if isinstance(entry, Model):
        return joined(entry, None)
    if isinstance(entry, str):
        return named(Model, entry)
    if not isinstance(entry, Mapping):
        raise InputError(f'model must be a name, {{name = "step", ...}} or a model, not {entry!r}')
    settings = {key: value for key, value in entry.items() if key not in ("name", "effects")}
    model, effects = entry.get("name", ""), entry.get("effects", "normal")
    if not isinstance(model, Model) or settings:
        model = named(Model, model, settings)
    return joined(model, parse_effects(effects))


def parse_effects(entry: object) -> Effects:
    """A distribution of effects, its name, or a table of its `name` and its settings."""
    if isinstance(entry, Effects):
        return entry
    settings = dict(entry) if isinstance(entry, Mapping) else {"name": entry}
    return named(Effects, str(settings.pop("name", "")), settings)  # type: ignore[type-abstract]


def model_record(model: Model) -> Record:
    if model.functions:
        return model.record() | {"functions": list(map(fingerprint, model.functions))}
    return model.record()


def record_unless_default(model: Model) -> Record | None:
    """Stored designs, and the names of estimators, leave the default model out."""
    record = model_record(model)
    return None if record == {"name": DEFAULT_MODEL} else record
