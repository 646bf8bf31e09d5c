"""Meta-analysis corrected for publication bias, by full likelihood under the Copas model."""

import ast
from importlib import import_module
from pkgutil import get_data
from typing import Any

__version__ = "0.1.0"

# The public names are listed once, in __init__.pyi. Each loads on first use, so that reading a file
# or asking for help does not import JAX. A name without a home is itself a module.
_HOMES = {
    alias.name: line.module
    for line in ast.parse(get_data(__name__, "__init__.pyi")).body
    if isinstance(line, ast.ImportFrom)
    for alias in line.names
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if _HOMES[name] is None:
        return import_module(f"{__name__}.{name}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


# From here on, a fork that JAX cannot survive is noticed.
import_module(f"{__name__}.runtime.forking")
