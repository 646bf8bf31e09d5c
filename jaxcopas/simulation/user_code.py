"""A user's functions: loading them by name, and noticing when they have been edited."""

import hashlib
import inspect
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib import import_module, invalidate_caches
from pathlib import Path
from types import FunctionType

import jax
import numpy as np

from jaxcopas.data.errors import InputError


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
        is_users = type(value).__module__ in (module, "types")
        state = getattr(value, "__dict__", {}) if is_users else {}
        value = type(value).__name__, state, vars(type(value)).get("__call__")
    items = value.items() if isinstance(value, Mapping) else value
    return [_contents(item, module, depth - 1) for item in items]


def fingerprint(function: Callable[..., object]) -> str:
    """Changes when a user's function or its numbers are edited, as far as its source shows."""
    text = repr(_contents(function, getattr(partial(function).func, "__module__", None), 12))
    return f"{name_of(function)}:{hashlib.sha256(text.encode()).hexdigest()[:12]}"
