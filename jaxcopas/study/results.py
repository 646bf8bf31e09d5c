"""A stored study, read a chunk at a time."""

import os
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.special import ndtri

from jaxcopas.data.errors import InputError, warn
from jaxcopas.data.types import Record
from jaxcopas.display.columns import column_rows
from jaxcopas.display.layout import Display
from jaxcopas.study.chunks import Chunk
from jaxcopas.study.scenarios import stored_scenario
from jaxcopas.study.scoring import BOOKKEEPING, NUMBERS, TARGETS, rows_where
from jaxcopas.study.storage import Store
from jaxcopas.study.summary import Tally


class Study:
    """The results of a simulation study, as `run_study` and `load_study` return them.

    Results are read from the directory when they are asked for. An unfinished study gives those
    that it has, with a warning.

    Parameters
    ----------
    directory
        Where the study is stored.

    Attributes
    ----------
    directory : pathlib.Path
        The same.
    design : dict
        The design as stored, with its seed and other defaults filled in.
    scenarios : list
        Each scenario's true values, as a named tuple. Results refer to it by its place here.
    estimators : list of str
        The estimators' names.
    calibration : str
        "adjusted" or "chi2": how intervals were calibrated where the curve was estimated.

    Examples
    --------
    >>> scenario = {"curve": [-1, 0.6], "rho": 0.8, "tau": 0.5, "theta": 0.4, "N0": 30}
    >>> design = {"replicates": 20, "estimators": ["random-effects"], "scenarios": scenario}
    >>> study = jc.run_study(design, "results", progress=False)
    >>> study.estimators, study.scenarios[0].theta
    (['random-effects'], 0.4)
    >>> study.replicates(columns=["n", "theta"]).head(2).round(2)
       scenario  replicate       estimator   n  theta
    0         0          0  random-effects  23   0.26
    1         0          1  random-effects  14   0.34
    """

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        self._store = Store(directory)
        self._store.open()
        self.directory, self.design = self._store.directory, self._store.design
        self.scenarios = list(map(stored_scenario, self.design["scenarios"]))
        self.estimators = [str(estimator["name"]) for estimator in self.design["estimators"]]
        self.calibration = self.design["calibration"]

    def __repr__(self) -> str:
        return (
            f"Study({str(self.directory)!r}: {len(self.scenarios)} scenarios × "
            f"{self.design['replicates']:,} replicates × {', '.join(self.estimators)}; "
            f"calibration {self.calibration})"
        )

    def _keys(self) -> pd.DataFrame:
        return pd.DataFrame([scenario._asdict() for scenario in self.scenarios])

    def _display(self) -> Display:
        columns = {key: values.to_numpy() for key, values in self._keys().items()}
        done = sum(chunk.size for chunk in self._store.chunks())
        planned = self.design["replicates"] * len(self.scenarios)
        key = [f"Estimators: {', '.join(self.estimators)}", "summary() gives the results."]
        headline = f"Simulation study in {self.directory}: {done:,} of {planned:,} replicates done"
        return Display(headline, column_rows(columns, "Scenario"), key)

    def __str__(self) -> str:
        return self._display().text()

    def _repr_html_(self) -> str:
        return self._display().html()

    def _chunks(self, scenario: int | None = None) -> list[Chunk]:
        chunks = self._store.chunks() if scenario is None else self._store.chunks_of(scenario)
        if not chunks:
            which = "" if scenario is None else f" of scenario {scenario}"
            raise InputError(f"{self.directory} holds no finished replicates{which}")
        done = sum(chunk.size for chunk in chunks)
        planned = self.design["replicates"] * (len(self.scenarios) if scenario is None else 1)
        if done < planned:
            warn(
                f"only {done:,} of {planned:,} replicates are done; run the design again to resume"
            )
        return chunks

    def replicates(
        self, scenario: int | None = None, columns: list[str] | None = None
    ) -> pd.DataFrame:
        """Every stored estimate, with its interval and status.

        Parameters
        ----------
        scenario
            A place in `scenarios`. By default, all of them.
        columns
            Those to keep beside `scenario`, `replicate` and `estimator`. By default, all that
            docs/simulation.md lists.

        Returns
        -------
        pandas.DataFrame
            A row for each replicate and estimator.
        """
        keys = ["scenario", "replicate", "estimator"]
        tables = (self._store.read(chunk) for chunk in self._chunks(scenario))
        if columns is not None:
            wanted = list(dict.fromkeys(keys + columns))
            tables = (t.select([name for name in wanted if name in t.schema.names]) for t in tables)
        # Chunks differ in their columns where an estimator gave some parameter only in some.
        frame = pa.concat_tables(tables, promote_options="default").to_pandas()
        frame = frame if columns is None else frame[wanted]
        return frame.sort_values(keys[:2], kind="stable", ignore_index=True)

    def _parameters(self, estimator: Record, columns: Iterable[str]) -> list[str]:
        """What to score: all that a user's function returns, but no nuisance parameter of ours."""
        unscored = BOOKKEEPING if "function" in estimator else (*BOOKKEEPING, *NUMBERS)
        return [*TARGETS, *(name for name in columns if name not in (*TARGETS, *unscored))]

    def _tallies(self) -> dict[tuple[int, str, str], Tally]:
        tallies: dict[tuple[int, str, str], Tally] = {}
        for chunk in self._chunks():
            table, scenario = self._store.read(chunk), self.scenarios[chunk.scenario]
            # A parameter's tally counts every chunk, even one in which nothing estimated it.
            columns = dict.fromkeys(scenario._fields, np.full(len(table), np.nan))
            columns |= {name: table[name].to_numpy() for name in table.column_names}
            for estimator in self.design["estimators"]:
                rows = rows_where(columns, columns["estimator"] == estimator["name"])
                for name in self._parameters(estimator, scenario._fields):
                    key = chunk.scenario, str(estimator["name"]), name
                    if key not in tallies:
                        tallies[key] = Tally(name, scenario.truth(name), self.design["level"])
                    tallies[key].add(rows)
        return tallies

    def summary(self) -> pd.DataFrame:
        """How well each estimator did. `format_table` prints the result.

        Returns
        -------
        pandas.DataFrame
            A row for each scenario, estimator and parameter, with the scenario's values and:

            - `bias`, `sd`, `rmse` and `coverage`; `width` if the design asks for it; and
              `rejection` for a test of publication bias. Each has its Monte Carlo error in a
              column such as `bias_mcse`.
            - Counts of the `replicates`, and of those that `failed`, ended on a `boundary` or at
              `no_selection`, or gave `no_estimate` or `no_interval`. The last count as misses.
        """
        results = pd.DataFrame(
            {"scenario": index, "estimator": estimator, "parameter": name}
            | tally.result(self.design["widths"])
            for (index, estimator, name), tally in self._tallies().items()
            # θ always has a row, so that an estimator that only ever fails is still counted.
            if name == "theta" or (tally.estimates and not np.isnan(tally.truth))
        )
        keys = self._keys().iloc[results["scenario"]].reset_index(drop=True)
        keys = keys.rename(columns={key: f"scenario_{key}" for key in keys if key in results})
        return pd.concat([results.iloc[:, :1], keys, results.iloc[:, 1:]], axis=1)

    def quantiles(self, scenario: int = 0, points: int = 200) -> pd.DataFrame:
        """Signed-root likelihood-ratio and Wald statistics at the truth, against N(0, 1).

        Parameters
        ----------
        scenario
            A place in `scenarios`.
        points
            The most quantiles to give of each statistic.

        Returns
        -------
        pandas.DataFrame
            The points of a QQ plot, `normal` and `observed`, for each `estimator`, `parameter` and
            `statistic`. `missing` counts the replicates that lack that statistic.
        """
        kinds = {"root": "signed root", "wald": "Wald"}
        names = [(name, kind) for name in self.design["intervals"] for kind in kinds]
        frame = self.replicates(scenario, [f"{name}_{kind}" for name, kind in names])
        rows = []
        for estimator, own in frame.groupby("estimator", sort=False):
            for name, kind in names:
                values = np.sort(own[f"{name}_{kind}"].dropna())
                # Evenly spaced on the plot, so that the tails keep every point.
                normal = ndtri((np.arange(len(values)) + 0.5) / max(len(values), 1))
                even = np.linspace(normal.min(initial=0), normal.max(initial=0), points)
                for rank in np.unique(np.searchsorted(normal, even)) if len(values) else ():
                    row = estimator, name, kinds[kind], normal[rank], values[rank]
                    rows.append((*row, len(own) - len(values)))
        columns = ["estimator", "parameter", "statistic", "normal", "observed", "missing"]
        return pd.DataFrame(rows, columns=columns)


def load_study(directory: str | os.PathLike[str]) -> Study:
    """Open the results of `run_study` or `jaxcopas simulate`, finished or not.

    Parameters
    ----------
    directory
        Where the study is stored.

    Returns
    -------
    Study
        Its design and results.

    Examples
    --------
    >>> scenario = {"curve": [-1, 0.6], "rho": 0.8, "tau": 0.5, "theta": 0.4, "N0": 30}
    >>> design = {"replicates": 20, "estimators": ["random-effects"], "scenarios": scenario}
    >>> _ = jc.run_study(design, "stored", progress=False)
    >>> len(jc.load_study("stored").replicates())
    20
    """
    return Study(directory)
