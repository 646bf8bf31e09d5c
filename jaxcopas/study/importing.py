"""A user's function, named as module:function."""

import sys
from collections.abc import Callable, Sequence
from importlib import import_module, invalidate_caches
from pathlib import Path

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
