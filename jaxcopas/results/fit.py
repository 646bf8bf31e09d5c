"""A fit of one data set, and of many. They share every field and method."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxcopas.data.arms import Arms
from jaxcopas.data.batch import DataSets
from jaxcopas.data.errors import Status
from jaxcopas.data.known import carrying
from jaxcopas.data.records import as_json
from jaxcopas.data.studies import Studies, checked_studies
from jaxcopas.display.columns import column_rows
from jaxcopas.display.layout import Display
from jaxcopas.inference import profiles
from jaxcopas.inference.answers import Real
from jaxcopas.inference.engine import Fitted
from jaxcopas.methods.average.priors import DRAWS
from jaxcopas.methods.figures import with_arms
from jaxcopas.results import export
from jaxcopas.results.comparison import METHODS
from jaxcopas.results.fields import Count, Flag
from jaxcopas.results.notes import count_notes, fit_notes, method_notes
from jaxcopas.results.questions import Questions
from jaxcopas.results.summary.computing import all_intervals, summarise
from jaxcopas.results.summary.result import Summary
from jaxcopas.results.weights import Weights

if TYPE_CHECKING:
    from pandas import DataFrame


class Result(Questions[Real, Flag, Count], Weights[Real, Flag, Count]):
    """What a fit of one data set and a fit of many have in common."""

    def leave_one_out(self) -> "BatchFit":
        """Refit without each study in turn.

        Returns
        -------
        BatchFit
            One exact refit for each study, in order of data set and then of study.

        Examples
        --------
        >>> fit = jc.fit(jc.load_example("egger2001"))
        >>> len(fit.leave_one_out())
        16
        """
        from jaxcopas.inference.influence import leave_one_out

        return BatchFit(leave_one_out(self._fitted))

    def _display(self) -> Display:
        raise NotImplementedError

    def __str__(self) -> str:
        return self._display().text()

    def _repr_html_(self) -> str:
        return self._display().html()


class Fit(Result[float, bool, int]):
    """The fit of one data set, from `fit`. Printing it gives its `summary`.

    Each estimate is an attribute: `theta`, `tau`, `N`, `alpha` and the model's own parameters.

    Parameters
    ----------
    fitted, studies
        The search's result and its data, which `fit` supplies.

    Examples
    --------
    >>> fit = jc.fit(jc.load_example("egger2001"))
    >>> round(fit.theta, 2), round(fit.tau, 2), round(fit.N), fit.n
    (-0.09, 0.17, 140, 16)
    """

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
        """The data that were fitted."""
        if self._studies is None:
            data, rows, n = self._fitted.data.reported, self._fitted.rows, self.n
            # The moderators stay coded as in the batch, which may have levels that these lack.
            moderators = dict(
                zip(data.moderator_names, data.moderator_block(rows, n)[0].T, strict=True)
            )
            cluster = data.cluster_block(rows, n)[0] if data.clustered else None
            self._studies = checked_studies(
                *data.flat(rows), moderators=moderators, cluster=cluster
            )
            if kind := self._fitted.data.kind(rows[0]):
                arms = Arms(kind.measure, data.flat_figures(rows))
                self._studies = with_arms(self._studies, arms)
            self._studies = carrying(self._studies, data.known, rows[0])
        return self._studies

    @property
    def _tested(self) -> tuple[np.ndarray, np.ndarray]:
        """y and se as the selection model sees them."""
        return self._fitted.data.tested(self._fitted.rows[0])

    @property
    def status(self) -> Status:
        """Whether the fit succeeded, and if not, why."""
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
        draws: int = DRAWS,
    ) -> Summary:
        """What ``jaxcopas fit`` prints.

        Parameters
        ----------
        level
            The confidence level.
        wald
            Whether to give Wald intervals in place of profile intervals.
        calibration
            "adjusted" or "chi2". By default the fit's own.
        average, draws
            Whether to add the average over mechanisms, and its `draws`.

        Returns
        -------
        Summary
            The conclusion, the intervals, and other methods beside this fit.

        Examples
        --------
        >>> fit = jc.fit(jc.load_example("egger2001"))
        >>> print(fit.summary().answer[0][:36])
        The published studies show an effect
        """
        return summarise(self, level, wald, calibration, average, draws)

    def to_frame(self, level: float = 0.95, *, calibration: str | None = None) -> "DataFrame":
        """The estimates and their intervals as a table.

        Parameters
        ----------
        level
            The confidence level.
        calibration
            "adjusted" or "chi2". By default the fit's own.

        Returns
        -------
        pandas.DataFrame
            One row a parameter.

        Examples
        --------
        >>> fit = jc.fit(jc.load_example("egger2001"))
        >>> list(fit.to_frame())
        ['estimate', 'lower', 'upper', 'lower_set_by', 'upper_set_by']
        """
        return export.fit_frame(self, all_intervals(self, level, calibration=calibration)[0])

    def to_json(self, level: float = 0.95, *, calibration: str | None = None) -> str:
        """What ``jaxcopas fit --json`` prints.

        Parameters
        ----------
        level
            The confidence level.
        calibration
            "adjusted" or "chi2". By default the fit's own.

        Returns
        -------
        str
            Strict JSON with a format version.

        Examples
        --------
        >>> import json
        >>> fit = jc.fit(jc.load_example("egger2001"))
        >>> json.loads(fit.to_json())["n"]
        16
        """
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
    """The fits of many data sets, from `fit_batch`.

    It has the fields and tests of a `Fit`, with one entry a data set, and ``fits[i]`` is a `Fit`.

    Parameters
    ----------
    fitted
        The search's result, which `fit_batch` supplies.

    Examples
    --------
    >>> fits = jc.fit_batch([jc.load_example("egger2001"), jc.load_example("bcg")])
    >>> fits.theta.round(2), fits[1].n
    (array([-0.09, -0.71]), 13)
    """

    @property
    def status(self) -> np.ndarray:
        """One `Status` code a data set."""
        return self._fitted.status

    @property
    def notes(self) -> list[str]:
        """What the method rests on. Each ``fits[i].notes`` adds what holds for that data set."""
        return method_notes(self) + count_notes(self)

    def to_frame(self) -> "DataFrame":
        """The estimates and flags as a table.

        Returns
        -------
        pandas.DataFrame
            One row a data set.

        Examples
        --------
        >>> fits = jc.fit_batch([jc.load_example("egger2001"), jc.load_example("bcg")])
        >>> fits.to_frame()["n"].tolist()
        [16, 13]
        """
        return export.batch_frame(self)

    def to_json(self) -> str:
        """The estimates and flags as a record.

        Returns
        -------
        str
            Strict JSON with a format version, and one list for each field.

        Examples
        --------
        >>> import json
        >>> fits = jc.fit_batch([jc.load_example("egger2001"), jc.load_example("bcg")])
        >>> json.loads(fits.to_json())["n"]
        [16, 13]
        """
        return as_json(export.batch_record(self))

    @property
    def _data_sets(self) -> DataSets:
        return self._fitted.data.reported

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
