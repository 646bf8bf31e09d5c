"""Whether a moderator's column holds numbers or categories, and what they are."""

import re
from itertools import compress
from typing import NamedTuple

import numpy as np

from jaxcopas.data.marks import is_blatant, is_ditto
from jaxcopas.data.moderators.checks import effect_as_moderator
from jaxcopas.data.moderators.columns import (
    Column,
    alphabetical,
    column_of_levels,
    in_natural_order,
    level_name,
)
from jaxcopas.data.moderators.doubts import misplaced_codes
from jaxcopas.read.design.quantities import as_years, is_date, without_unit
from jaxcopas.read.design.texts import (
    NAMES_LIKE_MARKS,
    is_no_value,
    refuse_two_spellings,
    report_missing,
    text_of,
)
from jaxcopas.read.effects.summaries import Effects
from jaxcopas.read.request import EFFECT_ROLES, listed
from jaxcopas.read.rows.records import Records
from jaxcopas.read.table.cells import Cell, readings

# Text such as '2' is taken for a code if there are no more than this, or if they mostly repeat.
_FEW_CODES = 5


class Understood(NamedTuple):
    """A moderator, NaN where a study lacks it, and a sentence on how it was read, if need be."""

    column: Column
    remark: str = ""


class ModeratorColumn:
    """One moderator's cells in the rows of the studies."""

    def __init__(self, source: Records, effects: Effects, name: str) -> None:
        self.source, self.effects, self.records = source, effects, effects.records
        self.name, self.what = name, f"the moderator {name!r}"
        self.place = source.columns.design.moderators[name]
        self.texts = [text_of(record.row.at(self.place)) for record in self.records]
        self.is_filled = [not is_no_value(text) for text in self.texts]
        self.filled = list(compress(self.records, self.is_filled))
        self.cells = [record.row.at(self.place) for record in self.filled]

    def read(self) -> Understood:
        columns = self.source.columns
        used = self.records[0].cells.keys() & EFFECT_ROLES
        if any(columns.of(role) == self.place for role in used):
            raise effect_as_moderator(self.name)
        if self.place in columns.table.categories or self.name in columns.design.categorical:
            return Understood(self._categories(is_declared=True))
        numbers = sum(bool(readings(cell)) for cell in self.cells)
        if numbers == len(self.cells):
            return self._numbers_or_codes()
        if numbers > len(self.cells) / 2:
            word = next(r for r in self.filled if not readings(r.row.at(self.place)))
            raise word.refusal(
                f"{word.row.text(self.place)!r} under {self.name!r} is not a number, as most there "
                f"are; correct it, or give {self._flag} to take every value as a level"
            )
        texts = list(map(text_of, self.cells))
        if found := without_unit(texts):
            return Understood(self._numbers([*found[0]]), f"Its unit is {found[1]!r}.")
        if sum(map(is_date, texts)) > len(texts) / 2:
            return self._dates(texts)
        return Understood(self._categories(is_declared=False))

    @property
    def _flag(self) -> str:
        return f"--categorical {self.name!r}"

    def _is_made_text(self) -> bool:
        """Whether its cells are text where they could be numbers, and the figures are not."""
        columns, first = self.source.columns, self.records[0]
        figures = [cell for role in first.cells if readings(cell := first.row.at(columns.of(role)))]
        is_all_text = figures and all(isinstance(cell, str) for cell in figures)
        has_types = columns.table.separator is None and not is_all_text
        return has_types and all(isinstance(cell, str) for cell in self.cells)

    def _numbers_or_codes(self) -> Understood:
        if self.cells and self._is_made_text():
            if len(set(self.cells)) <= max(_FEW_CODES, len(self.cells) / 2):
                remark = "Its numbers are stored as text, which makes them codes."
                return Understood(self._categories(is_declared=True), remark)
            self.source.account.warnings.append(
                f"{self.what} is stored as text, but has too many values for codes and is given "
                f"one slope; give {self._flag} if they are levels"
            )
        return Understood(self._numbers(self.cells))

    def _dates(self, texts: list[str]) -> Understood:
        if (years := as_years(texts)) is None:
            odd = next((index for index, text in enumerate(texts) if not is_date(text)), 0)
            raise self.filled[odd].refusal(
                f"{self.name!r} holds dates, but beside {texts[odd]!r} their day and month are in "
                f"doubt; write them all as 2003-05-31, give the year alone, or give {self._flag}"
            )
        return Understood(self._numbers([*years]), "It holds dates, which are counted in years.")

    def _numbers(self, cells: list[Cell]) -> Column:
        """`cells` has a number for each study whose cell is filled."""
        values = np.full(len(self.records), np.nan)
        values[self.is_filled] = self.source.numbers_in(self.place, self.filled, cells)
        if self.source.request.drop_missing:
            # No other code is sure enough to cost a study: 999 may be a sample size.
            suspects = np.flatnonzero(misplaced_codes(values) & (values < 0))
            values[[index for index in suspects if is_blatant(values[index])]] = np.nan
        self._refuse_copy_of_effects(values)
        return self._reported(Column(values))

    def _refuse_copy_of_effects(self, values: np.ndarray) -> None:
        """As when the effects are computed from counts, and the table has them too."""
        known = ~np.isnan(values)
        own, y = values[known], np.array([effect for effect, _ in self.effects.pairs])[known]
        if len(set(own)) < 4:
            return
        for form in (y, np.exp(np.minimum(y, 100)), np.tanh(y)):
            if np.abs(own - form).max() <= min(0.0051, 0.05 * np.ptp(form)):
                raise effect_as_moderator(self.name)

    def _categories(self, is_declared: bool) -> Column:
        order = self.source.columns.table.categories.get(self.place)
        texts = list(map(level_name, self.texts)) if is_declared and not order else self.texts
        marks = {text for text in texts if text and is_no_value(text)}
        is_named = self.name in self.source.columns.design.categorical
        kept = marks if order else {mark for mark in marks if self._is_level(mark, is_named)}
        absent = {"", *marks} - kept
        present = set(texts) - absent
        if order:
            levels = tuple(dict.fromkeys(map(text_of, order)))
            levels = (*levels, *alphabetical(present - set(levels)))
        else:
            levels = in_natural_order(present) if is_declared else alphabetical(present)
            refuse_two_spellings(dict.fromkeys(x for x in texts if x in present), self.what)
            # Among categories, such as kinds of blinding, "none" is plainly one of them.
            if doubtful := sorted(mark for mark in kept if mark.casefold() != "none"):
                self.source.account.warnings.append(
                    f"{listed(map(repr, doubtful))} is taken as a level of {self.name!r}; empty "
                    "the cells if it stands for a missing value"
                )
        column = column_of_levels([None if x in absent else x for x in texts], levels)
        if_meant = f"If that is a level, rename it or give {self._flag}"
        return self._reported(column._replace(is_declared=is_declared), if_meant)

    def _is_level(self, mark: str, is_named: bool) -> bool:
        """Whether a word that often stands for a missing value is a category here."""
        if mark.casefold() == "none" or mark in NAMES_LIKE_MARKS:
            return True
        # Beside EU and AS, NA is North America.
        if all(re.fullmatch("[A-Z]{2}", str(cell)) for cell in (mark, *self.cells)):
            return True
        is_word = any(map(str.isalpha, mark)) and not is_ditto(mark)
        return is_word and is_named and not self.source.request.drop_missing

    def _reported(self, column: Column, if_meant: str = "") -> Column:
        lacking = [self.records[index] for index in np.flatnonzero(np.isnan(column.values))]
        report_missing(self.source, lacking, self.place, self.what, if_meant)
        return column
