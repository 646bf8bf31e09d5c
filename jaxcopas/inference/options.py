"""The options of a fit, checked once."""

from collections.abc import Mapping, Set
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxcopas.data.checks import each, one_of, require
from jaxcopas.data.errors import LEAST_PROBABILITY, InputError
from jaxcopas.likelihood.parameters import Gamma, as_gamma
from jaxcopas.models import Copas
from jaxcopas.models.base import GeneralModel, Model, checked_model
from jaxcopas.search.penalty import Penalty, traced_penalty
from jaxcopas.search.problem import Region

METHODS = ("full", "conditional", "em")
PLUG_INS = ("em", "conditional")
CALIBRATIONS = ("adjusted", "chi2")


@dataclass(frozen=True, eq=False)
class Options:
    """`curve`, `start` and each bound of `region` have one row a data set."""

    method: Any
    curve: np.ndarray | None
    region: Region
    plug_in: str | None
    start: np.ndarray | None
    solver: Any
    penalty: Penalty | None
    calibration: str
    model: Model
    slopes: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters, in the order that the search has them."""
        return "N", "alpha", *self.model.names, "tau", "theta", *self.slopes

    @property
    def general_model(self) -> GeneralModel | None:
        """The model, unless it is Copas's, which has a search of its own."""
        return self.model if isinstance(self.model, GeneralModel) else None

    @property
    def is_the_papers(self) -> bool:
        """Whether the parameters are the seven of `Parameters`."""
        return not (self.general_model or self.slopes)

    def limits(self, name: str, rows: np.ndarray) -> np.ndarray:
        """The range of one of the model's own parameters, shape (2, rows)."""
        ends = self.model.limits(Region(*(bound[rows] for bound in self.region)))
        return np.stack(
            [np.full(len(rows), end, float) for end in ends[self.names.index(name) - 2]]
        )

    def for_refit(self, rows: np.ndarray) -> "Options":
        """The options of these data sets for new data, where a plugged-in curve is found anew."""
        return replace(
            self,
            curve=None if self.curve is None or self.plug_in else self.curve[rows],
            region=Region(*(bound[rows] for bound in self.region)),
            start=None if self.start is None else self.start[rows],
        )


def checked_region(region: Region, count: int) -> Region:
    least, slope, rho = (each(v, name, count) for name, v in region._asdict().items())
    rule = f"at least {LEAST_PROBABILITY:g} and below 1"
    require((least >= LEAST_PROBABILITY) & (least < 1), least, "min_probability", rule)
    require((slope >= 0) & np.isfinite(slope), slope, "max_slope", "finite and at least 0")
    require((rho > 0) & (rho < 1), rho, "max_rho", "between 0 and 1")
    return Region(least, slope, rho)


def region_for(model: Model, given: Region) -> Region:
    """The model's defaults in place of None."""
    values = {name: value for name, value in given._asdict().items() if value is not None}
    if unused := values.keys() - model.region.keys():
        raise InputError(f"{min(unused)} is no limit of the {type(model).__name__} model")
    return Region(**model.region | values)


def check_extensions(model: Model, slopes: tuple[str, ...], **given: bool) -> None:
    """Refuse what exists only for the paper's own model."""
    name = type(model).__name__
    if clashes := {"N", "alpha", "tau", "theta", *model.names}.intersection(slopes):
        raise InputError(f"the moderator {min(clashes)!r} has the name of a parameter; rename it")
    for option in (option for option, is_given in given.items() if is_given):
        if isinstance(model, GeneralModel):
            raise InputError(f"{option} is for the Copas model, not the {name} model")
        if slopes and option != "selection":
            raise InputError(f"{option} cannot be used with moderators")


def curve_pair(selection: Any) -> tuple[Any, Any]:
    """(gamma1, gamma2), each a number or one a data set."""
    if (
        isinstance(selection, str | Mapping | Set)
        or not hasattr(selection, "__len__")
        or len(selection) != 2
    ):
        raise InputError(f"selection must be a pair (gamma1, gamma2), not {selection!r}")
    gamma1, gamma2 = selection
    # Two curves would look just like two lists of values.
    if np.ndim(gamma1) and (not isinstance(selection, tuple) or isinstance(gamma1, tuple)):
        raise InputError(
            "for a curve each, selection must be a tuple of two arrays or lists, "
            "(all gamma1, all gamma2), not a list of curves"
        )
    return gamma1, gamma2


def checked_curve(selection: Any, count: int) -> np.ndarray:
    gamma1, gamma2 = curve_pair(selection)
    pair = [each(gamma1, "selection's gamma1", count), each(gamma2, "selection's gamma2", count)]
    # In a list of curves, a missing one costs only its own data set.
    if count == 1 or np.ndim(gamma1) == np.ndim(gamma2) == 0:
        for value in pair:
            require(np.isfinite(value), value, "selection", "finite")
    return np.stack(pair, axis=1)


def _five(gamma: Any) -> Gamma:
    try:
        return as_gamma(gamma)
    except ValueError as error:
        raise InputError(str(error)) from None


def checked_gamma(gamma: Any) -> Gamma:
    """Five possible values. An infinite gamma1 publishes every study."""
    named = _five(gamma)._asdict()
    values = Gamma(*(float(each(value, name, 1)[0]) for name, value in named.items()))
    for name, value in values._asdict().items():
        require(np.isfinite(value) or (name, value) == ("gamma1", np.inf), value, name, "finite")
    require(abs(values.rho) <= 1, values.rho, "rho", "between -1 and 1")
    require(values.tau >= 0, values.tau, "tau", "at least 0")
    return values


def checked_solver(solver: Any) -> Any:
    """None for our Newton method, else what `solve.others` runs."""
    if isinstance(solver, str) and solver == "newton":
        return None
    from jaxcopas.solve.others import NAMED, is_solver

    found = NAMED.get(solver.lower().replace("-", "")) if isinstance(solver, str) else solver
    if found is NAMED["newton"]:
        return None
    if not is_solver(found):
        raise InputError(
            f"solver must be one of {', '.join(map(repr, NAMED))}, a jaxopt minimiser that runs "
            f"under jit, or an optax transformation, not {solver!r}"
        )
    return found


def checked_penalty(function: Any, method: str) -> Penalty | None:
    penalty = traced_penalty(function)
    if penalty and penalty.uses_counts and method == "conditional":
        raise InputError("N and alpha are not parameters of the conditional likelihood to penalise")
    return penalty


def _checked_start(start: Any, region: Region, count: int) -> np.ndarray:
    named = _five(start)._asdict()
    gamma = Gamma(*(each(value, f"start's {name}", count) for name, value in named.items()))
    require(np.isfinite(gamma), gamma, "start", "finite")
    require(np.abs(gamma.rho) <= region.max_rho, gamma.rho, "start's rho", "within max_rho")
    for name in ("gamma2", "tau"):
        require(getattr(gamma, name) >= 0, getattr(gamma, name), f"start's {name}", "at least 0")
    return np.stack(gamma, axis=1)


def checked_options(
    count: int,
    method: str,
    selection: Any,
    region: Region,
    start: Any = None,
    solver: Any = "newton",
    penalty: Any = None,
    calibration: str = "adjusted",
    model: Any = None,
    slopes: tuple[str, ...] = (),
) -> Options:
    model = Copas() if model is None else checked_model(model)
    one_of(method, "method", METHODS)
    one_of(calibration, "calibration", CALIBRATIONS)
    region, solver = checked_region(region_for(model, region), count), checked_solver(solver)
    plug_in = selection if isinstance(selection, str) else None
    if plug_in is not None:
        one_of(plug_in, "a named selection", PLUG_INS)
    by_em = "em" in (method, plug_in)
    check_extensions(
        model, slopes, EM=by_em, selection=selection is not None, penalty=bool(penalty)
    )
    if method == "em" and (plug_in is not None or solver is not None or penalty is not None):
        raise InputError('method="em" takes no solver, penalty or plugged-in curve')
    if start is not None and not by_em:
        raise InputError('start is where EM begins; it needs method="em" or selection="em"')
    curve = None if selection is None or plug_in else checked_curve(selection, count)
    start = None if start is None else _checked_start(start, region, count)
    penalty = checked_penalty(penalty, method)
    return Options(
        method, curve, region, plug_in, start, solver, penalty, calibration, model, slopes
    )
