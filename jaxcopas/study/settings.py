"""Small checks shared by the parts of a design."""

import difflib
import hashlib
import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from types import FunctionType
from typing import TypeVar, cast

import jax
import numpy as np

from jaxcopas.data.checks import one_of, whole_number
from jaxcopas.data.errors import InputError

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
