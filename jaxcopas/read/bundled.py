"""The example data sets; docs/data.md gives their sources."""

from pathlib import Path

from jaxcopas.data.errors import InputError
from jaxcopas.data.studies import Studies
from jaxcopas.read.reader import read_studies

_FOLDER = Path(__file__).with_name("examples")
_MEASURES = {
    "bangertdrowns2004": "SMD",
    "bcg": "RR",
    "egger2001": "OR",
    "hackshaw1998": "OR",
    "normand1999": "SMD",
    "raudenbush1985": "SMD",
}
EXAMPLES = tuple(_MEASURES)


def example_path(name: str) -> Path:
    if name not in EXAMPLES:
        raise InputError(f"there is no example {name!r}; choose from {', '.join(EXAMPLES)}")
    return _FOLDER / f"{name}.csv"


def load_example(name: str) -> Studies:
    """A bundled data set, with `.y`, `.se`, `.labels` and `.measure`."""
    return read_studies(example_path(name), measure=_MEASURES[name])
