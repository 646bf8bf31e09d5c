"""Headings whose meaning depends on the rest of the table."""

import re

from jaxcopas.read.headings.meanings import Meaning, meaning_of, precision_of
from jaxcopas.read.headings.words import percentages
from jaxcopas.read.measures import squeezed
from jaxcopas.read.request import TEXT_ROLES
from jaxcopas.read.table.cells import is_missing
from jaxcopas.read.table.header import Table

_TWO_BY_TWO = {"a": "events1", "b": "nonevents1", "c": "events2", "d": "nonevents2"}
_QUANTILE = re.compile(r"(ci|[qpx]|quant(ile)?|perc(entile)?)?\d+(th|%)?(quantile|percentile|ci)?")


def meanings_in_context(table: Table, named: dict[str, int]) -> list[Meaning | None]:
    meanings = list(map(meaning_of, table.names))
    names = list(map(squeezed, table.names))
    lettered = _TWO_BY_TWO.keys() <= set(names)
    for column, name in enumerate(names):
        if name == "ci" and ("ai" in names or "events1" in named):
            meanings[column] = Meaning("events2")
        elif lettered and name in _TWO_BY_TWO:
            meanings[column] = Meaning(_TWO_BY_TWO[name])
        elif name in ("z", "esz") and {"varz", "vz", "viz", "sez"} & set(names):
            # Alone, z is a test statistic; one with a variance is an estimate.
            meanings[column] = Meaning("effect", 3, scale="as-is")
    _find_precision(table, meanings, named.get("effect"))
    _find_quantiles(table, meanings)
    _add_units(table, meanings)
    return meanings


def _find_precision(table: Table, meanings: list[Meaning | None], named: int | None) -> None:
    """'var.X' is a variance if X heads the estimates."""
    effects = {
        squeezed(table.names[column]): meaning or Meaning("effect")
        for column, meaning in enumerate(meanings)
        if column == named or (meaning and meaning.role == "effect")
    }
    for name in {"fisherz", "esz"} & effects.keys():
        effects["z"] = effects[name]
    for column, name in enumerate(table.names):
        if effects and meanings[column] is None and re.fullmatch(r"[\w .()-]{,40}", name):
            for role, subject in precision_of(squeezed(name)):
                if subject in effects:
                    meanings[column] = effects[subject]._replace(role=role, rank=2, subject=subject)


def _find_quantiles(table: Table, meanings: list[Meaning | None]) -> None:
    """Limits headed '2.5%' and '97.5%', or 'q05' and 'q95'."""
    columns = {
        share: column
        for column, name in enumerate(table.names)
        if _QUANTILE.fullmatch(squeezed(name))
        for share in percentages(name)
    }
    for share, lower in columns.items():
        if share <= 10 and (upper := columns.get(round(100 - share, 6))) is not None:
            meanings[lower], meanings[upper] = Meaning("lower", 2), Meaning("upper", 2)


def _add_units(table: Table, meanings: list[Meaning | None]) -> None:
    """A row of words alone below the header qualifies the headings, as brackets would."""
    units = table.rows[0]
    if units.has_figures:
        return
    for column, meaning in enumerate(meanings):
        unit = units.text(column).strip("()[]")
        if meaning and meaning.role not in TEXT_ROLES and not is_missing(unit):
            if (meaning_of(unit) or Meaning("")).role != meaning.role:
                meanings[column] = meaning._replace(qualifier=meaning.qualifier or unit)
