"""The example data sets; docs/data.md gives their sources."""

from pathlib import Path

from jaxcopas.data.errors import InputError
from jaxcopas.data.reader import read_studies
from jaxcopas.data.studies import Studies

_FOLDER = Path(__file__).with_name("examples")
EXAMPLES = (
    "bangertdrowns2004",
    "bcg",
    "egger2001",
    "hackshaw1998",
    "normand1999",
    "raudenbush1985",
)


def example_path(name: str) -> Path:
    if name not in EXAMPLES:
        raise InputError(f"there is no example {name!r}; choose from {', '.join(EXAMPLES)}")
    return _FOLDER / f"{name}.csv"


def load_example(name: str) -> Studies:
    """A bundled data set, with `.y`, `.se` and `.labels`."""
    return read_studies(example_path(name))
