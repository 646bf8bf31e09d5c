"""What `average` returns. For many data sets, every number is an array with one entry each."""

from typing import TYPE_CHECKING

import numpy as np

from jaxcopas.data.checks import checked_level
from jaxcopas.data.errors import Status
from jaxcopas.data.records import as_json
from jaxcopas.data.types import Number, Record
from jaxcopas.display.layout import Display, displayed
from jaxcopas.methods.average import text
from jaxcopas.methods.average.density.table import EFFECT, MISSING, PREDICTION, TAU
from jaxcopas.methods.average.evidence import Evidence
from jaxcopas.methods.average.influence import Influences
from jaxcopas.methods.knowledge import Stated

if TYPE_CHECKING:
    from pandas import DataFrame


@displayed
class Average(Evidence[Number], Influences[Number]):
    """Posterior means, intervals, the mechanisms' weights and Bayes factors.

    With moderators, `theta` is the intercept and `beta` holds the slopes. `effect` is the mean at
    the studies' average moderators, to which the prior, `null_weight` and predictions refer.

    Parameters
    ----------
    data, priors, studies
        What `average` supplies.

    Attributes
    ----------
    studies
        The data, or None for many data sets. Every number is then an array with one entry each.
    moderator_names
        The names of the slopes.

    Examples
    --------
    >>> result = jc.average(jc.load_example("egger2001"))
    >>> round(result.theta, 1), round(sum(result.weights.values()), 6)
    (-0.5, 1.0)
    """

    def _estimates(self, level: float) -> dict[str, tuple[Number, ...]]:
        """The mean and interval of θ, each slope, τ, N and a new study's effect."""
        # A moderator may share its name with a parameter.
        slopes = {f"slope:{name}": self._places[name] for name in self.moderator_names}
        places = {"theta": self._places["theta"], **slopes, "tau": TAU, "N": MISSING}
        if slopes:
            places["effect"] = EFFECT
        places["prediction"] = PREDICTION
        return {name: (self._mean(at), *self._interval(at, level)) for name, at in places.items()}

    def to_json(self, level: float = 0.95) -> str:
        """What ``jaxcopas average --json`` prints.

        Parameters
        ----------
        level
            The posterior probability of an interval, at most 0.999.

        Returns
        -------
        str
            Strict JSON with a format version.

        Examples
        --------
        >>> import json
        >>> result = jc.average(jc.load_example("egger2001"))
        >>> list(json.loads(result.to_json())["intervals"])
        ['theta', 'tau', 'N', 'prediction']
        """
        return as_json(self._record(level))

    def _record(self, level: float) -> Record:
        estimates, studies = self._estimates(level), self.studies
        record: Record = {
            "method": "average",
            "n": self.n,
            "level": level,
            "estimates": {name: values[0] for name, values in estimates.items()},
            "intervals": {name: values[1:] for name, values in estimates.items()},
            **{name: getattr(self, name) for name in text.RECORDED},
        }
        if studies is not None:
            effect = studies.back_transform(np.array([self.effect, *self._interval(EFFECT, level)]))
            natural = {
                "transform": studies.transform,
                "estimate": effect[0],
                "interval": effect[1:],
            }
            record |= {
                "known": (known := Stated.of(self._data, 0)) and known._asdict(),
                "measure": studies.measure,
                "back_transformed": studies.transform and natural,
                "notes": text.notes(self),
                "reading": [*studies.reading, *studies.warnings],
            }
        return record

    def to_frame(self, level: float = 0.95) -> "DataFrame":
        """The means and intervals as a table.

        Parameters
        ----------
        level
            The posterior probability of an interval, at most 0.999.

        Returns
        -------
        pandas.DataFrame
            One row a parameter for one data set, and one row a data set for many.

        Examples
        --------
        >>> result = jc.average(jc.load_example("egger2001"))
        >>> list(result.to_frame().index)
        ['theta', 'tau', 'N', 'prediction']
        """
        import pandas as pd

        estimates = self._estimates(level)
        if self.studies is not None:
            frame = pd.DataFrame(estimates, index=["estimate", "lower", "upper"])
            return frame.T.rename_axis("parameter")
        columns = {
            name + end: value
            for name, values in estimates.items()
            for end, value in zip(("", "_lower", "_upper"), values, strict=True)
        }
        columns |= {f"weight:{name}": weight for name, weight in self.weights.items()}
        status = pd.Categorical.from_codes(self.status, [status.name for status in Status])
        return pd.DataFrame({"n": self.n, **columns, "status": status})

    def summary(self, level: float = 0.95) -> text.AverageSummary:
        """What the result prints, at another level.

        Parameters
        ----------
        level
            The posterior probability of an interval, at most 0.999.

        Returns
        -------
        AverageSummary
            It prints as a table.

        Examples
        --------
        >>> result = jc.average(jc.load_example("egger2001"))
        >>> str(result.summary(0.9)).splitlines()[0]
        'Average over mechanisms of selection: 16 published studies'
        """
        return text.AverageSummary(self, checked_level(level))

    def _display(self) -> Display:
        return self.summary()._display()
