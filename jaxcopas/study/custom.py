"""A user's own estimator."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxcopas.data.batch import DataSets
from jaxcopas.data.checks import each
from jaxcopas.data.errors import InputError, Status
from jaxcopas.data.types import Record
from jaxcopas.study.scenarios import Scenario
from jaxcopas.study.scoring import BOOKKEEPING, TARGETS, Columns, Estimated, Scoring, from_ends
from jaxcopas.study.settings import fingerprint

# A user's function returns θ, or estimates and ends by name, or a result with `confint`.
Returned: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | Estimated

_ENDS = ("_lower", "_upper")


def parameters_of(function: Callable[..., Returned]) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):
        return {}


def _parameter(key: str) -> str:
    """The parameter that a result is of: "tau", for both "tau" and "tau_lower"."""
    return key.rpartition("_")[0] if key.endswith(_ENDS) else key


def _is_a_test(answer: Mapping[str, ArrayLike]) -> bool:
    """Whether it says only yes or no, and so has not failed for giving no estimate."""
    return bool(answer) and all(np.asarray(value).dtype == bool for value in answer.values())


def _as_mapping(answer: Returned, level: float) -> Mapping[str, ArrayLike]:
    if hasattr(answer, "theta") and hasattr(answer, "confint"):
        lower, upper = answer.confint("theta", level)
        return {"theta": answer.theta, "theta_lower": lower, "theta_upper": upper}
    return answer if isinstance(answer, Mapping) else {"theta": answer}


@dataclass(frozen=True)
class UserEstimator:
    """A user's ``function(y, se)``, or with `batched` ``function(y, se, mask)``.

    If it has arguments named `moderators` or `cluster`, it is given those too.
    """

    name: str
    function: Callable[..., Returned]
    batched: bool

    def record(self) -> Record:
        return vars(self) | {"function": fingerprint(self.function)}

    def _keywords(self, data: DataSets) -> dict[str, bool]:
        """Which of `moderators` and `cluster` to pass, and whether the data have each.

        One that the data lack is passed, as None, only if the function has no default for it.
        """
        positional = 3 if self.batched else 2
        own = dict(list(parameters_of(self.function).items())[positional:])
        takes_any = any(each.kind is each.VAR_KEYWORD for each in own.values())
        present = {"moderators": bool(data.moderator_names), "cluster": data.clustered}
        return {
            name: there
            for name, there in present.items()
            if (there and (takes_any or name in own))
            or (name in own and own[name].default is inspect.Parameter.empty)
        }

    def _arguments(
        self, data: DataSets, rows: np.ndarray, keywords: dict[str, bool]
    ) -> tuple[tuple[np.ndarray, ...], dict[str, np.ndarray | None]]:
        """Padded blocks for a batched function; otherwise the arrays of the one row in `rows`."""
        width, part = data.sizes[rows].max(), slice(None) if self.batched else 0
        blocks = {"moderators": data.moderator_block, "cluster": data.cluster_block}
        named = {key: blocks[key](rows, width)[part] if keywords[key] else None for key in keywords}
        return data.block(rows, width) if self.batched else data.flat(rows), named

    def _check_names(self, answer: Mapping[str, ArrayLike], scenario: Scenario) -> None:
        for key in answer:
            if not isinstance(key, str) or _parameter(key) in BOOKKEEPING:
                raise InputError(f"estimator {self.name!r} cannot name a result {key!r}")
        estimates = set(map(_parameter, answer)) & {*TARGETS, *scenario._fields}
        if answer and not estimates and not _is_a_test(answer):
            raise InputError(
                f"estimator {self.name!r} returns {', '.join(map(repr, answer))}, none of which is "
                f"{', '.join(TARGETS)}, a key of the scenario, or True or False"
            )

    def __call__(self, data: DataSets, scenario: Scenario, scoring: Scoring) -> Columns:
        values: dict[str, np.ndarray] = defaultdict(lambda: np.full(len(data), np.nan))
        status, errors = data.status.copy(), np.full(len(data), "", object)
        usable, keywords = np.flatnonzero(status == Status.OK), self._keywords(data)
        tested = np.zeros(len(data), bool)
        # The data sets of each call: all in one, or one in each.
        calls = usable[None, :] if self.batched and len(usable) else usable[:, None]
        for rows in calls:
            block, named = self._arguments(data, rows, keywords)
            try:
                results = _as_mapping(self.function(*block, **named), scoring.level)
            except Exception as error:
                errors[rows] = f"{type(error).__name__}: {error}"
                continue
            self._check_names(results, scenario)
            tested[rows] = _is_a_test(results)
            for name, value in results.items():
                values[name][rows] = each(value, f"{name} from estimator {self.name!r}", len(rows))
        with_ends = {_parameter(key) for key in values if key.endswith(_ENDS)}
        columns = {name: values[name] for name in sorted({"theta", *map(_parameter, values)})}
        scored = [columns[name] for name in columns if name in (*TARGETS, *scenario._fields)]
        answered = tested | np.isfinite(scored).any(axis=0)
        status[(status == Status.OK) & ~answered] = Status.NOT_CONVERGED
        for name in (*scoring.intervals, *sorted(with_ends - set(TARGETS))):
            lower, upper = (values[name + end] for end in _ENDS)
            columns |= from_ends(name, lower, upper, scenario.truth(name))
        return columns | {"status": status, "error": errors}
