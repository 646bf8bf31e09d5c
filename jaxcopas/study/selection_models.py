"""Selection models in a design: how they are named and stored."""

from collections.abc import Mapping
from typing import Any

from jaxcopas.data.errors import InputError
from jaxcopas.models import Custom, Model, model_named
from jaxcopas.study.settings import fingerprint


def parse_model(entry: Any) -> Model:
    """A model, its name, or a table of its name and settings."""
    if isinstance(entry, Model):
        return entry
    if isinstance(entry, str):
        return model_named(entry, {})
    if not isinstance(entry, Mapping):
        raise InputError(f'model must be a name, {{name = "step", ...}} or a model, not {entry!r}')
    return model_named(entry.get("name", ""), {k: v for k, v in entry.items() if k != "name"})


def model_record(model: Model) -> dict[str, Any]:
    if isinstance(model, Custom):
        return model.record() | {"functions": list(map(fingerprint, model.functions))}
    return model.record()
