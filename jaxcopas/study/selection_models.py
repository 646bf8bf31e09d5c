"""Selection models in a design: how they are named and stored."""

from collections.abc import Mapping
from typing import Any

from jaxcopas.data.errors import InputError
from jaxcopas.effects.base import Effects
from jaxcopas.effects.mixture import joined
from jaxcopas.models.base import Model
from jaxcopas.models.registry import named
from jaxcopas.study.settings import fingerprint


def parse_model(entry: Any) -> Model:
    """A model, its name, or a table of its name and settings."""
    if isinstance(entry, Model):
        return joined(entry, None)
    if isinstance(entry, str):
        return named(Model, entry)
    if not isinstance(entry, Mapping):
        raise InputError(f'model must be a name, {{name = "step", ...}} or a model, not {entry!r}')
    settings = {key: value for key, value in entry.items() if key not in ("name", "effects")}
    effects = entry.get("effects", "normal")
    effects = effects if isinstance(effects, Effects) else named(Effects, effects)
    return joined(named(Model, entry.get("name", ""), settings), effects)


def model_record(model: Model) -> dict[str, Any]:
    if model.functions:
        return model.record() | {"functions": list(map(fingerprint, model.functions))}
    return model.record()
