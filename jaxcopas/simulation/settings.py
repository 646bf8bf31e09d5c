"""How a design's values and models are written and checked."""

import difflib
from collections.abc import Iterable, Mapping
from typing import TypeVar

import numpy as np

from jaxcopas.data.errors import InputError
from jaxcopas.data.types import Record
from jaxcopas.effects.base import Effects
from jaxcopas.effects.mixture import joined
from jaxcopas.models.base import Model
from jaxcopas.models.registry import named
from jaxcopas.simulation.user_code import fingerprint

Item = TypeVar("Item")

_LONGEST_RANGE = 1_000_000


def known_keys(table: object, allowed: Iterable[str], where: str) -> Mapping[str, object]:
    """The table, if it has only `allowed` keys. The nearest is suggested for a wrong one."""
    if not isinstance(table, Mapping):
        raise InputError(f"{where} must be a table of keys and values, not {table!r}")
    allowed = list(allowed)
    for key in table:
        if key not in allowed:
            close = difflib.get_close_matches(str(key).lower(), {a.lower(): a for a in allowed}, 1)
            meant = [name for name in allowed if name.lower() in close]
            hint = f"did you mean {meant[0]!r}?" if meant else f"it may have {', '.join(allowed)}"
            raise InputError(f"unknown key {key!r} in {where}; {hint}")
    return table


def listed(value: Item | list[Item] | tuple[Item, ...], name: str) -> list[Item]:
    """One value or several, as a list."""
    if isinstance(value, range) and value[_LONGEST_RANGE:]:
        raise InputError(f"{name} lists more than {_LONGEST_RANGE:,} values")
    if not isinstance(value, list | tuple | range | np.ndarray):
        return [value]
    values: list = list(value)
    if not values:
        raise InputError(f"{name} lists no values")
    return values


def number(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float | np.number):
        raise InputError(f"{name} must be a number, not {value!r}")
    # Adding 0 turns −0.0 into 0.0, so that both name the same scenario.
    return float(value) + 0.0


def switch(value: object, name: str) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return value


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
