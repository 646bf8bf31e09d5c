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
    """A bundled data set; docs/data.md gives its source.

    Parameters
    ----------
    name
        "egger2001" or "hackshaw1998" (odds ratios), "bcg" (risk ratios), or "bangertdrowns2004",
        "normand1999" or "raudenbush1985" (standardised mean differences).

    Returns
    -------
    Studies
        With ratios on the log scale.

    Examples
    --------
    >>> studies = jc.load_example("egger2001")
    >>> len(studies), studies.y[:2].round(2), studies.se[:2].round(2)
    (16, array([-0.83, -1.06]), array([1.25, 0.41]))
    """
    return read_studies(example_path(name), measure=_MEASURES[name])
