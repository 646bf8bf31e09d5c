"""Small checks shared by the parts of a design."""

import difflib
import hashlib
import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from jaxcopas.data.errors import InputError


def known_keys(table: Any, allowed: Iterable[str], where: str) -> None:
    if not isinstance(table, Mapping):
        raise InputError(f"{where} must be a table of keys and values, not {table!r}")
    allowed = list(allowed)
    for key in table:
        if key not in allowed:
            close = difflib.get_close_matches(str(key).lower(), {a.lower(): a for a in allowed}, 1)
            meant = [name for name in allowed if name.lower() in close]
            hint = f"did you mean {meant[0]!r}?" if meant else f"it may have {', '.join(allowed)}"
            raise InputError(f"unknown key {key!r} in {where}; {hint}")


def listed(value: Any, name: str) -> list[Any]:
    """One value or several, as a list."""
    values = list(value) if isinstance(value, list | tuple | range | np.ndarray) else [value]
    if not values:
        raise InputError(f"{name} lists no values")
    return values


def number(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float | np.number):
        raise InputError(f"{name} must be a number, not {value!r}")
    return float(value) + 0.0


def switch(value: Any, name: str) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return value


def name_of(function: Callable[..., Any]) -> str:
    inner = function.func if isinstance(function, partial) else function
    return getattr(inner, "__name__", type(inner).__name__)


def _contents(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.tolist()
    return (
        value if isinstance(value, int | float | str | tuple) and "0x" not in repr(value) else None
    )


def fingerprint(function: Callable[..., Any]) -> str:
    """Changes when a user's function is edited or given other numbers, so a resume can refuse."""
    given = partial(function)
    try:
        source = inspect.getsource(given.func)
    except (OSError, TypeError):
        code = getattr(given.func, "__code__", None)
        source = repr(code and (code.co_code, code.co_names, [*map(_contents, code.co_consts)]))
    values = [*given.args, *given.keywords.values()]
    if inspect.isfunction(given.func):
        seen = inspect.getclosurevars(given.func)
        values += [*seen.nonlocals.values(), *seen.globals.values(), given.func.__defaults__]
    text = source + repr([_contents(value) for value in values])
    return f"{name_of(function)}:{hashlib.sha256(text.encode()).hexdigest()[:12]}"
