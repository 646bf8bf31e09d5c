"""How a design's values, models and functions are named and checked."""

import difflib
import hashlib
import inspect
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from importlib import import_module, invalidate_caches
from pathlib import Path
from types import FunctionType
from typing import TypeVar, cast

import jax
import numpy as np

from jaxcopas.data.checks import one_of, whole_number
from jaxcopas.data.errors import InputError
from jaxcopas.data.types import Record
from jaxcopas.effects.base import Effects
from jaxcopas.effects.mixture import joined
from jaxcopas.models.base import Model
from jaxcopas.models.registry import named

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


def whole(value: object, name: str, least: int = 1) -> int:
    return whole_number(cast(int, value), name, least)


def choice(value: object, name: str, choices: Iterable[str]) -> str:
    one_of(cast(str, value), name, tuple(choices))
    return str(value)


def switch(value: object, name: str) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return value


def name_of(function: Callable[..., object]) -> str:
    inner = function.func if isinstance(function, partial) else function
    return getattr(inner, "__name__", type(inner).__name__)


def _source(function: FunctionType) -> str:
    try:
        return inspect.getsource(function)
    except (OSError, TypeError):
        code = function.__code__
        return repr((code.co_code, code.co_names, _contents(code.co_consts, None, 2)))


def _contents(value: object, module: str | None, depth: int) -> object:
    """The numbers and text in a value, and the source of the functions from `module` in it."""
    if isinstance(value, int | float | str | bytes | None) or not depth:
        return value if depth else None
    if isinstance(value, partial):
        value = value.func, value.args, value.keywords
    elif inspect.ismethod(value):
        value = value.__func__, value.__self__
    elif inspect.isfunction(value):
        if value.__module__ != module:
            return value.__qualname__
        seen = inspect.getclosurevars(value)
        defaults = value.__defaults__, value.__kwdefaults__
        value = _source(value), seen.nonlocals, seen.globals, defaults
    elif inspect.ismodule(value) or inspect.isclass(value):
        return value.__name__
    elif hasattr(value, "__array__"):
        if isinstance(value, jax.Array) and str(value.dtype).startswith("key<"):
            value = jax.random.key_data(value)
        return np.asarray(value).tolist()
    elif not isinstance(value, Mapping | list | tuple):
        # An object's own attributes count only if the user wrote its class.
        own = getattr(value, "__dict__", {}) if type(value).__module__ in (module, "types") else {}
        value = type(value).__name__, own, vars(type(value)).get("__call__")
    items = value.items() if isinstance(value, Mapping) else value
    return [_contents(item, module, depth - 1) for item in items]


def fingerprint(function: Callable[..., object]) -> str:
    """Changes when a user's function or its numbers are edited, as far as its source shows."""
    text = repr(_contents(function, getattr(partial(function).func, "__module__", None), 12))
    return f"{name_of(function)}:{hashlib.sha256(text.encode()).hexdigest()[:12]}"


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


def imported(text: str, kind: str, folders: Sequence[Path]) -> Callable[..., object]:
    """The function, sought in `folders` in their order, and then wherever Python looks."""
    module_name, _, name = text.partition(":")
    module_name = module_name.removesuffix(".py")
    top = module_name.partition(".")[0]
    folders = [folder.resolve() for folder in folders]
    homes = (f for f in folders if (f / f"{top}.py").is_file() or (f / top).is_dir())
    # The folder stays on the path, since the function may import its neighbours when it is called.
    if (home := next(homes, None)) and sys.path[:1] != [str(home)]:
        sys.path.insert(0, str(home))
    invalidate_caches()
    try:
        function = getattr(import_module(module_name), name)
    except (ImportError, AttributeError, SyntaxError, TypeError, ValueError) as error:
        raise InputError(f"cannot load the {kind} {text!r}: {error}") from None
    # Python keeps one module of each name, so another study's file could stand in for this one.
    loaded = Path(getattr(sys.modules[top], "__file__", None) or top).resolve()
    if home and (wanted := home / f"{top}.py").is_file() and loaded != wanted.resolve():
        raise InputError(
            f"cannot load the {kind} {text!r} from {wanted}: Python already has another module "
            f"named {top!r}; rename the file"
        )
    if not callable(function):
        raise InputError(f"the {kind} {text!r} is not a function")
    return function
