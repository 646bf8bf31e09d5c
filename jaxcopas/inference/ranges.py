"""Which parameters have intervals, how far each may go, and how far it is likely to."""

from dataclasses import dataclass
from typing import Generic

import numpy as np

from jaxcopas.data.arrays import namespace
from jaxcopas.inference.engine import Engine
from jaxcopas.inference.options import Options
from jaxcopas.inference.pooling.heterogeneity import by_moments
from jaxcopas.inference.pooling.regression import no_moderators, regress
from jaxcopas.likelihood.parameters import split
from jaxcopas.search.problem import Bound, Numbers, Region, Values

_LIMIT_FLAGS = {
    "tau": (Bound.min_tau, 0),
    "N": (Bound.min_N, 0),
    "alpha": (Bound.min_probability, Bound.max_alpha),
}


def interval_names(options: Options) -> tuple[str, ...]:
    own = (name for name in options.model.names if name not in options.model.curve)
    return "theta", *options.slopes, "tau", *own, "N", "alpha"


def rough_errors(
    options: Options, name: str, block: tuple[Values, Values, Values], x: Values
) -> Values:
    """The standard error of θ or a slope, were all the studies alike and none missing."""
    (y, se, mask), xp, means = block, namespace(x), ("theta", *options.slopes)
    if options.slopes and name not in means:
        return xp.where(mask, se, np.inf).min(axis=1)
    none = no_moderators(block)
    errors = regress(block, none, by_moments(block, none)[0]).root[:, 0, 0]
    if not options.slopes:
        return errors
    row = regress((y, xp.ones_like(y), mask), x, xp.zeros(len(y))).root[:, means.index(name)]
    return errors * xp.sqrt((row**2).sum(axis=1) * mask.sum(axis=1))


@dataclass(frozen=True, eq=False)
class Range(Generic[Values]):
    """Where one parameter may lie, for data sets with these `sizes` and `rough_errors`."""

    options: Options
    name: str
    region: Region
    sizes: Values
    errors: Values
    totals: Values | None = None

    def _for_each(self, ends: tuple[Numbers, Numbers]) -> Values:
        xp = namespace(self.errors)
        return xp.stack([xp.full(len(self.sizes), end, float) for end in ends])

    def _own_limits(self) -> Values:
        model = self.options.model
        return self._for_each(model.limits(self.region)[model.names.index(self.name)])

    def values(self, parameters: Values) -> Values:
        """The parameter's column, with a stand-in where no selection leaves it without a value.

        The first axis is the data sets', and the last the parameters'. Any ρ would do.
        """
        xp, model = namespace(self.errors), self.options.model
        values, resting = parameters[..., self.options.names.index(self.name)].T, 0.0
        if self.name in model.names:
            resting = xp.minimum(model.parameter(self.name).unselected or 0, self._own_limits()[1])
        return xp.where(xp.isnan(values), resting, values).T

    def limits(self, estimates: Values) -> Values:
        """The lowest and highest value, shape (2, data sets)."""
        xp, options = namespace(self.errors), self.options
        if self.name in options.model.names:
            return self._own_limits()
        if self.name == "tau":
            return self._for_each((0, np.inf))
        if self.name == "N":
            return self._for_each((self.sizes, np.inf)) if self.totals is None else self.totals.T
        if self.name == "alpha":
            return self._for_each((self.region.min_probability if options.free_curve else 0, 1))
        if options.max_shift == np.inf:
            return self._for_each((-np.inf, np.inf))
        reach = options.max_shift * xp.sqrt(self.sizes) * self.errors
        return xp.stack([estimates - reach, estimates + reach])

    @property
    def limit_flags(self) -> tuple[int, int]:
        """The bound that each of `limits` stands for."""
        if self.name in self.options.model.names:
            flag = Bound[self.options.model.parameter(self.name).bound]
            return flag, flag
        return _LIMIT_FLAGS.get(self.name, (Bound.max_shift, Bound.max_shift))

    def first_step(self, parameters: Values) -> Values:
        """A rough standard error, at estimates with one row a data set."""
        xp, model, n = namespace(self.errors), self.options.model, self.sizes
        at = split(model.names, parameters.T)
        if self.name == "N":
            return xp.sqrt(at.N - n + 1) * at.N / n
        if self.name == "alpha":
            return xp.full(len(n), 0.05)
        if self.name in model.names:
            twentieth = 0.05 * xp.ptp(self._own_limits(), axis=0)
            return xp.full(len(n), model.parameter(self.name).rough_error or twentieth)
        return self.errors if self.options.slopes else xp.maximum(self.errors, at.tau / xp.sqrt(n))


def range_of(engine: Engine, name: str, rows: np.ndarray) -> Range[np.ndarray]:
    data, options, errors = engine.data, engine.options, np.empty(len(rows))
    for width, at in data.slab_places(rows):
        block, x = data.block(rows[at], width), data.moderator_block(rows[at], width)
        errors[at] = rough_errors(options, name, block, x)
    totals = None if data.known is None else data.known.of_rows(rows).totals
    return Range(options, name, options.region_of(rows), data.sizes[rows], errors, totals)
