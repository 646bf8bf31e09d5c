"""A package's public names are the lines of its `__init__.pyi`, and each loads on first use.

So type checkers see every name, while reading a file or asking for help does not import JAX.
"""

import ast
import sys
from functools import cache
from importlib import import_module
from pkgutil import get_data


@cache
def homes(package: str) -> dict[str, str | None]:
    """The module that defines each public name, or None for a name that is itself a module."""
    return {
        alias.name: line.module
        for line in ast.parse(get_data(package, "__init__.pyi") or b"").body
        if isinstance(line, ast.ImportFrom)
        for alias in line.names
    }


def load(package: str, name: str) -> object:
    if name not in homes(package):
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    if (home := homes(package)[name]) is None:
        return import_module(f"{package}.{name}")
    value = getattr(import_module(f"{package}.{home}"), name)
    setattr(sys.modules[package], name, value)
    return value
