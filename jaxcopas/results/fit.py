"""A fit of one data set, and of many. They share every field and method."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxcopas.data.batch import DataSets
from jaxcopas.data.errors import Status
from jaxcopas.data.records import as_json
from jaxcopas.data.studies import Studies, checked_studies
from jaxcopas.display.columns import column_rows
from jaxcopas.display.layout import Display
from jaxcopas.inference import profiles
from jaxcopas.inference.answers import Real
from jaxcopas.inference.engine import Fitted
from jaxcopas.results import export
from jaxcopas.results.fields import Count, Flag
from jaxcopas.results.notes import count_notes, fit_notes, method_notes
from jaxcopas.results.questions import Questions
from jaxcopas.results.summary import all_intervals, summarise
from jaxcopas.results.text import METHODS, Summary

if TYPE_CHECKING:
    from pandas import DataFrame


class Result(Questions[Real, Flag, Count]):
    """What a fit of one data set and a fit of many have in common."""

    def leave_one_out(self) -> "BatchFit":
        """Exact refits, one without each study, in order of data set and then of study."""
        from jaxcopas.inference.influence import leave_one_out

        return BatchFit(leave_one_out(self._fitted))

    def _display(self) -> Display:
        raise NotImplementedError

    def __str__(self) -> str:
        return self._display().text()

    def _repr_html_(self) -> str:
        return self._display().html()


class Fit(Result[float, bool, int]):
    """The fit of one data set; `studies` holds the data."""

    def __init__(self, fitted: Fitted, studies: Studies | None = None) -> None:
        super().__init__(fitted)
        self._studies = studies

    def _array(self, values: np.ndarray) -> np.ndarray:
        return values[0]

    def _out(self, values: np.ndarray) -> float:
        return values.item(0) if values.ndim == 1 else values[0]

    def _by_study(self, values: np.ndarray) -> np.ndarray:
        return values[self._fitted.data.slots(self._fitted.rows)]

    @property
    def studies(self) -> Studies:
        if self._studies is None:
            data, rows, n = self._fitted.data, self._fitted.rows, self.n
            # The moderators stay coded as in the batch, which may have levels that these lack.
            moderators = dict(
                zip(data.moderator_names, data.moderator_block(rows, n)[0].T, strict=True)
            )
            cluster = data.cluster_block(rows, n)[0] if data.clustered else None
            self._studies = checked_studies(
                *data.flat(rows), moderators=moderators, cluster=cluster
            )
        return self._studies

    @property
    def status(self) -> Status:
        return Status(self._fitted.status[0])

    @property
    def notes(self) -> list[str]:
        """Plain sentences on what the estimates rest on."""
        return fit_notes(self, profiles.rival_thetas(self._fitted))

    def summary(
        self,
        level: float = 0.95,
        *,
        wald: bool = False,
        calibration: str | None = None,
        average: bool = False,
    ) -> Summary:
        """What ``jaxcopas fit`` prints. `average` adds the average over mechanisms."""
        return summarise(self, level, wald, calibration, average)

    def to_frame(self, level: float = 0.95, *, calibration: str | None = None) -> "DataFrame":
        """A pandas data frame with one row a parameter: the estimate and its interval."""
        return export.fit_frame(self, all_intervals(self, level, calibration=calibration)[0])

    def to_json(self, level: float = 0.95, *, calibration: str | None = None) -> str:
        """What ``jaxcopas fit --json`` prints: strict JSON with a format version."""
        return as_json(export.fit_record(summarise(self, level, calibration=calibration)))

    def _display(self) -> Display:
        if self.converged:
            return self.summary()._display()
        return Display(self._estimates(), notes=self.notes)

    def _estimates(self) -> str:
        shown = ", ".join(f"{name}={value:.4g}" for name, value in export.estimates(self).items())
        return f"Fit({shown})"

    def __repr__(self) -> str:
        """Without intervals, which take far longer than the fit."""
        return "\n- ".join([self._estimates(), *self.notes])


class BatchFit(Result[np.ndarray, np.ndarray, np.ndarray]):
    """The fits of many data sets. Each field is an array, and ``fits[i]`` is a `Fit`."""

    @property
    def status(self) -> np.ndarray:
        """One `Status` code a data set."""
        return self._fitted.status

    @property
    def notes(self) -> list[str]:
        """What the method rests on. Each ``fits[i].notes`` adds what holds for that data set."""
        return method_notes(self) + count_notes(self)

    def to_frame(self) -> "DataFrame":
        """A pandas data frame with one row a data set."""
        return export.batch_frame(self)

    def to_json(self) -> str:
        """Strict JSON with a format version, and one list for each field."""
        return as_json(export.batch_record(self))

    @property
    def _data_sets(self) -> DataSets:
        return self._fitted.data

    def _counts(self) -> str:
        return (
            f"{len(self):,} data sets: {self.converged.sum():,} converged, "
            f"{self.no_selection.sum():,} with no selection, {self.at_bound().sum():,} on a bound"
        )

    def _display(self) -> Display:
        columns = {name: self.parameters[name] for name in self._interval_names[:-1]}
        rows = column_rows(columns | {"n": self.n, "Converged": self.converged}, "Data set")
        return Display(f"Fits by {METHODS[self.method]} of {self._counts()}", rows, (), self.notes)

    def __len__(self) -> int:
        return len(self._fitted.rows)

    def __getitem__(self, index: int) -> Fit:
        if not isinstance(index, int | np.integer):
            raise TypeError("a batch is indexed by one whole number; slice its fields instead")
        return Fit(self._fitted.subset(np.array([range(len(self))[index]])))

    def __iter__(self) -> Iterator[Fit]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return "\n- ".join([f"BatchFit({self._counts()})", *self.notes])
