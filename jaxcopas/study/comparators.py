"""The package's methods that a design may name, beside the likelihood fits."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxcopas.data.batch import Block, DataSets
from jaxcopas.data.errors import InputError, Status
from jaxcopas.data.types import Record
from jaxcopas.inference.pooling import theta_interval
from jaxcopas.methods.arguments import each_data_set
from jaxcopas.methods.asymmetry import egger_test, trim_and_fill
from jaxcopas.methods.pet_peese import pet_peese
from jaxcopas.methods.random_effects import random_effects
from jaxcopas.study.scenarios import Scenario
from jaxcopas.study.scoring import (
    BOOKKEEPING,
    NUMBERS,
    TARGETS,
    Columns,
    Estimated,
    Scoring,
    from_ends,
)


class Offer(NamedTuple):
    """`function(data sets)` returns `theta` and `confint(name, level)`, for each of `intervals`.

    The result's `tau`, `rho`, `N`, `se`, `status` and slopes are used if it has them. `bias_test`
    names its attribute that is the p-value of a test for publication bias.
    """

    function: Callable[[DataSets], Estimated]
    intervals: tuple[str, ...] = ("theta",)
    bias_test: str | None = None


class _WaldEstimates(NamedTuple):
    """Estimates whose intervals are θ ± z × se."""

    theta: np.ndarray
    se: np.ndarray

    def confint(self, name: str, level: float) -> tuple[np.ndarray, np.ndarray]:
        return theta_interval(self, name, level)


def _plain_mean(data: DataSets) -> _WaldEstimates:
    """Unweighted, with the standard error that it has if there is no heterogeneity."""

    def mean(block: Block) -> list[np.ndarray]:
        y, se, mask = block
        return [total / mask.sum(axis=1) for total in (y.sum(1), np.linalg.norm(se * mask, axis=1))]

    return each_data_set("the plain mean", _WaldEstimates, mean, data, None, None)


def _published_pet_peese(data: DataSets) -> _WaldEstimates:
    """As the field's benchmark runs it: no clusters, and a normal interval."""
    found = pet_peese([data.flat(row) for row in np.arange(len(data))[:, None]])
    return _WaldEstimates(found.theta, found.se)


OFFERS = {
    "random-effects": Offer(random_effects),
    "random-effects:reml": Offer(partial(random_effects, method="REML")),
    "random-effects:kh": Offer(partial(random_effects, method="REML", knapp_hartung=True)),
    "random-effects:dl": Offer(partial(random_effects, method="DL")),
    "common-effect": Offer(partial(random_effects, method="common")),
    "mean": Offer(_plain_mean),
    "egger": Offer(egger_test, bias_test="p_value"),
    "trim-and-fill": Offer(trim_and_fill),
    "pet-peese": Offer(pet_peese),
    "pet-peese:published": Offer(_published_pet_peese),
}


def require_free_names(names: Iterable[str]) -> None:
    if taken := [name for name in names if name in (*BOOKKEEPING, *NUMBERS)]:
        raise InputError(
            f"{taken[0]!r} is a column of the results; give the moderator or parameter another name"
        )


def slope_columns(found: Estimated) -> Columns:
    """A batch's slopes, each under its moderator's name."""
    names = getattr(found, "moderator_names", ())
    require_free_names(names)
    if names and hasattr(found, "beta"):
        return dict(zip(names, found.beta.T, strict=True))
    return {}


@dataclass(frozen=True)
class Comparator:
    """One of `OFFERS`, with its own intervals."""

    name: str

    def offer(self, scoring: Scoring) -> Offer:
        return OFFERS[self.name]

    def record(self) -> Record:
        return vars(self)

    def __call__(self, data: DataSets, scenario: Scenario, scoring: Scoring) -> Columns:
        offer = self.offer(scoring)
        found = offer.function(data)
        slopes = slope_columns(found)
        columns = {name: getattr(found, name) for name in TARGETS if hasattr(found, name)} | slopes
        if offer.bias_test:
            columns["bias_p_value"] = getattr(found, offer.bias_test)
        status = getattr(found, "status", data.status)
        failed = (status == Status.OK) & np.isnan(found.theta)
        columns["status"] = np.where(failed, Status.NOT_CONVERGED, status)
        for name in (*(name for name in offer.intervals if name in scoring.intervals), *slopes):
            lower, upper = found.confint(name, scoring.level)
            columns |= from_ends(name, lower, upper, scenario.truth(name))
        if "theta" in scoring.intervals and hasattr(found, "se"):
            columns["theta_wald"] = (found.theta - scenario.truth("theta")) / found.se
        return columns
