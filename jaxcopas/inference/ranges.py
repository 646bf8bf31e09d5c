"""Which parameters have intervals, how far each may go, and how far it is likely to."""

import numpy as np

from jaxcopas.inference.engine import Engine
from jaxcopas.inference.options import Options
from jaxcopas.inference.pooling import pool
from jaxcopas.inference.pooling.regression import regress
from jaxcopas.likelihood.parameters import split
from jaxcopas.search.problem import Bound

_LIMIT_FLAGS = {
    "tau": (Bound.min_tau, 0),
    "N": (Bound.min_N, 0),
    "alpha": (Bound.min_probability, Bound.max_alpha),
}


def interval_names(options: Options) -> tuple[str, ...]:
    own = (name for name in options.model.names if name not in options.model.curve)
    return "theta", *options.slopes, "tau", *own, "N", "alpha"


def resting_value(options: Options, name: str) -> float:
    """What stands for a parameter that is missing under no selection. Any ρ would do."""
    if name not in options.model.names:
        return 0.0
    return min(
        options.model.parameter(name).unselected or 0, options.limits(name, np.zeros(1, int))[1, 0]
    )


def _rough_errors(engine: Engine, name: str, rows: np.ndarray) -> np.ndarray:
    """The standard error of θ or a slope, were all the studies alike and none missing."""
    errors = np.empty(len(engine.data))
    for piece, block in engine.data.slabs(rows):
        errors[piece] = pool(block, "DL").se
        if slopes := engine.options.slopes:
            y, _, mask = block
            x = engine.data.moderator_block(piece, mask.shape[1])
            root = regress((y, np.ones_like(y), mask), x, np.zeros(len(y))).root
            row = root[:, ("theta", *slopes).index(name)]
            errors[piece] *= np.sqrt((row**2).sum(axis=1) * engine.data.sizes[piece])
    return errors[rows]


def limits(
    engine: Engine, name: str, rows: np.ndarray, estimates: np.ndarray
) -> tuple[np.ndarray, tuple[int, int]]:
    """The range of a parameter, shape (2, rows), and the bound that each end stands for."""
    options, sizes = engine.options, engine.data.sizes[rows]
    if name in options.model.names:
        flag = Bound[options.model.parameter(name).bound]
        return options.limits(name, rows), (flag, flag)
    if name not in _LIMIT_FLAGS:
        reach = np.full(len(rows), np.inf)
        if options.max_shift < np.inf:
            reach = options.max_shift * np.sqrt(sizes) * _rough_errors(engine, name, rows)
        return estimates + np.outer([-1, 1], reach), (Bound.max_shift, Bound.max_shift)
    least_alpha = options.region_of(rows).min_probability if options.free_curve else 0
    ends = {"tau": (0, np.inf), "N": (sizes, np.inf), "alpha": (least_alpha, 1)}[name]
    return np.stack([np.full(len(rows), end, float) for end in ends]), _LIMIT_FLAGS[name]


def first_step(engine: Engine, name: str, rows: np.ndarray, estimates: np.ndarray) -> np.ndarray:
    """A rough standard error."""
    options, n = engine.options, engine.data.sizes[rows]
    at = split(options.model.names, estimates.T)
    if name == "N":
        return np.sqrt(at.N - n + 1) * at.N / n
    if name == "alpha":
        return np.full(len(rows), 0.05)
    if name in options.model.names:
        twentieth = 0.05 * np.ptp(options.limits(name, rows), axis=0)
        return np.full(len(rows), options.model.parameter(name).rough_error or twentieth)
    if name == "tau" and options.slopes:
        return np.array([engine.data.flat(row)[1].min() for row in rows[:, None]])
    tau = 0 if options.slopes else at.tau
    return np.maximum(_rough_errors(engine, name, rows), tau / np.sqrt(n))
