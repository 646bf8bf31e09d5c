"""The built-in models and effects by name. Listing them does not import JAX."""

from collections.abc import Mapping
from inspect import signature
from typing import TYPE_CHECKING, TypeVar, cast

from jaxcopas.data.checks import one_of
from jaxcopas.data.errors import InputError
from jaxcopas.data.exports import homes, load

if TYPE_CHECKING:
    from jaxcopas.models.part import Part

Kind = TypeVar("Kind", bound="Part")

# Files whose classes cannot be made from a name and plain settings.
_UNNAMED = ("base", "part", "custom")


def built_in(package: str) -> dict[str, str]:
    """Each class in "models" or in "effects", under the name of its file: "p-hacking"."""
    files = {kind: str(home).split(".")[0] for kind, home in homes(f"jaxcopas.{package}").items()}
    return {file.replace("_", "-"): kind for kind, file in files.items() if file not in _UNNAMED}


def named(base: type[Kind], name: str, settings: Mapping[str, object] | None = None) -> Kind:
    """The built-in `Model` or `Effects` of this name."""
    package, what = base.__module__.split(".")[1], base.__name__.lower()
    one_of(name, what, tuple(built_in(package)))
    kind = cast(type[Kind], load(f"jaxcopas.{package}", built_in(package)[name]))
    if unknown := set(settings or ()) - set(signature(kind).parameters):
        raise InputError(f"the {name} {what} has no setting {min(unknown)!r}")
    return kind(**settings or {})
