"""The selection models: how a study's result bears on its chance of publication."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from jaxcopas.data.checks import one_of
from jaxcopas.data.errors import InputError
from jaxcopas.models.base import Model
from jaxcopas.models.copas import Copas
from jaxcopas.models.custom import Custom
from jaxcopas.models.probit import Probit
from jaxcopas.models.step import Step

__all__ = ["Copas", "Custom", "Model", "Probit", "Step"]

# Those that the command line and design files can name, and whose programs are kept on disk.
BUILT_IN: dict[str, Any] = {"copas": Copas, "step": Step, "probit": Probit}


def model_named(name: str, settings: Mapping[str, Any]) -> Model:
    one_of(name, "model", tuple(BUILT_IN))
    if unknown := settings.keys() - {field.name for field in fields(BUILT_IN[name])}:
        raise InputError(f"the {name} model has no setting {min(unknown)!r}")
    return BUILT_IN[name](**settings)
