"""Every example in a docstring runs, and everything public is documented."""

import dataclasses
import doctest
import inspect
import re
from enum import Enum
from functools import cached_property
from importlib import import_module
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcopas as jc

PACKAGE = Path(jc.__file__).parent
WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in PACKAGE.rglob("*.py")
    if ">>>" in path.read_text(encoding="utf-8")
)


def exported(module, prefix=""):
    """The public functions and classes by name, with those of modules such as `jc.models`."""
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from exported(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


PUBLIC = dict(exported(jc))


@pytest.mark.slow
@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_examples_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Only these names, so that an example cannot lean on what its own module imports.
    names = {"jc": jc, "np": np, "jax": jax, "jnp": jnp, "__name__": "__main__"}
    runner, report = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS), []
    for test in doctest.DocTestFinder().find(import_module(module), globs=names):
        runner.run(test, out=report.append)
    assert runner.tries and not runner.failures, "".join(report)


def names_to_explain(value):
    """The parameters of a function or a constructor, and the fields or members of a class."""
    if inspect.isclass(value) and issubclass(value, Enum):
        return list(value.__members__)
    if inspect.isclass(value) and issubclass(value, BaseException):
        return []
    names = [*inspect.signature(value).parameters, *getattr(value, "_fields", ())]
    if dataclasses.is_dataclass(value):
        names += [field.name for field in dataclasses.fields(value)]
    return [name for name in dict.fromkeys(names) if not name.startswith("_")]


def methods_and_properties(kind):
    """The public ones that the package itself defines, in the class or in its bases."""
    for base in kind.__mro__:
        if base.__module__.startswith("jaxcopas"):
            for name, member in vars(base).items():
                has_code = inspect.isfunction(member) or isinstance(
                    member, property | cached_property | classmethod | staticmethod
                )
                if has_code and not name.startswith("_"):
                    yield name, member


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_documented(name):
    value = PUBLIC[name]
    text, _, examples = inspect.cleandoc(value.__doc__ or "").partition("\nExamples\n--------\n")
    lacks = [word for word in names_to_explain(value) if not re.search(rf"\b{word}\b", text)]
    if ">>>" not in examples:
        lacks.append("an example")
    if inspect.isclass(value):
        members = list(methods_and_properties(value))
        # A method that overrides a documented one inherits its docstring.
        documented = {each for each, member in members if member.__doc__}
        lacks += sorted(
            {f"a docstring for .{each}" for each, _ in members if each not in documented}
        )
    elif "\nReturns\n-------\n" not in text:
        lacks.append("Returns")
    assert not lacks, f"{name} lacks {', '.join(lacks)}"
