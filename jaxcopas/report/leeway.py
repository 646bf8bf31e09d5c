"""Sensitivity to the limits of the region: which numbers move when a limit is relaxed.

The limits are arguments of the compiled search, so nothing here compiles.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from jaxcopas.data.batch_building import listed_batch
from jaxcopas.data.errors import LEAST_PROBABILITY, Status
from jaxcopas.data.region import Region
from jaxcopas.data.results import Interval
from jaxcopas.fitting.batching import fit_all
from jaxcopas.fitting.calibration import Rule, refit_for_parameter
from jaxcopas.fitting.engine import Fitted
from jaxcopas.fitting.intervals import range_of
from jaxcopas.fitting.result import Fit
from jaxcopas.fitting.sensitivity import centred

# A number moves materially if it moves by this share of its interval's width.
MATERIAL = 0.1
# A rise of this much in the highest log-likelihood can move any end of an interval. Without one,
# only an end that rests on the relaxed limit can move.
_RISEN = 0.02
# A search may stop at any maximum this far above the log-likelihood that accepts a value.
_CLEARLY = 1e-6
# These limits cannot be relaxed without compiling again, so an end on one is always marked.
IMMOVABLE = ("bounds", "max_shift")


class Variant(NamedTuple):
    """The effect at another `min_probability`, and whether its interval excludes no effect."""

    min_probability: float
    theta: float
    clear: bool | None


class Leeway(NamedTuple):
    """`ends` names, for each interval, the limits whose relaxing moves its lower and upper end.

    `estimates` names those that move the estimate itself. The variants have a higher
    `min_probability`, a lower one, and one of 1.
    """

    ends: dict[str, tuple[tuple[str, ...], ...]]
    estimates: dict[str, tuple[str, ...]]
    stricter: Variant | None = None
    looser: Variant | None = None
    unselected: Variant | None = None


class Hypothesis(NamedTuple):
    """A value of one parameter, to be tested by the fit in this `row`."""

    row: int
    name: str
    value: float


class _Step(NamedTuple):
    """A value beside the lower (0) or upper (1) `end`, which `bound` moves if it changes sides."""

    hypothesis: Hypothesis
    bound: str
    end: int
    was_outside: bool


def relaxed(region: Region) -> Region:
    least = max(region.min_probability / 2, LEAST_PROBABILITY)
    return Region(least, max(2 * region.max_slope, 1.0), (1 + region.max_rho) / 2)


def refits(fit: Fit, regions: list[Region]) -> Fitted:
    """The fit within each of these regions, with any moderators measured from their average."""
    options = fit._fitted.options.for_refit(np.repeat(fit._fitted.rows, len(regions)))
    options = options.within(Region(*np.array(regions, float).T), fit.n)
    return centred(fit_all(listed_batch([fit.studies] * len(regions)), options), fit.studies)


def _rule(fitted: Fitted, name: str, calibration: str) -> Rule:
    return Rule(refit_for_parameter(fitted, [name], calibration), [name], calibration)


def rejected(
    fitted: Fitted, hypotheses: Sequence[Hypothesis], calibration: str, z: float
) -> np.ndarray:
    """Whether each hypothesis's value lies outside the interval of its fit.

    They share one search of each likelihood, since a call costs more than one more hypothesis does.
    """
    names = fitted.options.names
    rows, values = np.array([p.row for p in hypotheses]), np.array([p.value for p in hypotheses])
    held = np.full((len(hypotheses), len(names)), np.nan)
    # For each likelihood: the hypotheses that it tests, and the least ℓ that accepts each.
    tested: dict[Fitted, np.ndarray] = defaultdict(lambda: np.zeros(len(hypotheses), bool))
    lowest: dict[Fitted, np.ndarray] = defaultdict(lambda: np.zeros(len(hypotheses)))
    for name in dict.fromkeys(each.name for each in hypotheses):
        at = np.flatnonzero([each.name == name for each in hypotheses])
        rule = _rule(fitted, name, calibration)
        held[at, names.index(name)] = values[at]
        sides = (values[at] > rule.fitted.estimate(name)[rows[at]]).astype(int)
        for likelihood in rule.likelihoods():
            cuts = rule.cuts(z, primary=likelihood is rule.fitted)[sides, rows[at]]
            tested[likelihood][at] = True
            lowest[likelihood][at] = likelihood.optimum.loglik[rows[at]] - cuts**2 / 2

    outside = np.ones(len(hypotheses), bool)
    for likelihood, thresholds in lowest.items():
        # What one likelihood accepts lies inside, whatever the other says.
        if len(at := np.flatnonzero(outside & tested[likelihood])):
            asked = likelihood.subset(rows[at])
            optima = asked.engine.maximise(
                asked.rows, held[at], asked.optimum.parameters, enough=thresholds[at] + _CLEARLY
            )
            outside[at] = optima.loglik < thresholds[at]
    return outside


def _steps_from_ends(
    fitted: Fitted, moved: Fitted, row: int, bound: str, name: str, interval: Interval
) -> Iterator[_Step]:
    """A step outside and a step inside each end that relaxing `bound`, in `row`, could move."""
    before, after = (_rule(each, name, str(interval.calibration)) for each in (fitted, moved))
    optima = zip(before.likelihoods(), after.likelihoods(), strict=True)
    risen = any(new.optimum.loglik[row] > old.optimum.loglik[0] + _RISEN for old, new in optima)
    extent = range_of(moved.engine, name, moved.rows[[row]])
    (lowest,), (highest,) = extent.limits(moved.estimate(name)[[row]])
    step = MATERIAL * np.ptp(interval)
    for end, set_by in enumerate((interval.lower_set_by, interval.upper_set_by)):
        outward = step if end else -step
        for outside, could_move in ((True, risen or bound in set_by), (False, risen)):
            value = interval[end] + (outward if outside else -outward)
            if could_move and lowest <= value <= highest:
                yield _Step(Hypothesis(row, name, value), bound, end, outside)


def _bounds_to_relax(
    fit: Fit, intervals: Mapping[str, Interval], limits_probability: bool
) -> list[str]:
    touched = set(fit.active_bounds)
    for interval in intervals.values():
        touched.update(interval.lower_set_by, interval.upper_set_by)
    if limits_probability:
        touched.add("min_probability")
    return [bound for bound in fit.model.region if bound in touched]


def _higher_min_probabilities(fit: Fit) -> list[float]:
    """A stricter `min_probability`, and then 1 unless studies are known to be missing."""
    least = float(fit.region.min_probability)
    stricter = min(round(3 * least, 15), (1 + least) / 2)
    return [stricter] if fit._fitted.data.bounds_total[fit._fitted.rows[0]] else [stricter, 1.0]


def _immovable(interval: Interval) -> tuple[tuple[str, ...], ...]:
    sides = interval.lower_set_by, interval.upper_set_by
    return tuple(tuple(bound for bound in side if bound in IMMOVABLE) for side in sides)


def leeway(fit: Fit, theta: float, intervals: Mapping[str, Interval], z: float) -> Leeway:
    """`theta` and `intervals["theta"]` are the effect at the average of any moderators.

    The model's own parameters are left alone, since their limits are their range.
    """
    tested = {name: ends for name, ends in intervals.items() if name not in fit.model.names}
    ends = {name: _immovable(interval) for name, interval in tested.items()}
    shifted: dict[str, tuple[str, ...]] = dict.fromkeys(tested, ())
    limits_probability = not fit.fixed_curve or fit.plug_in == "conditional"
    bounds = _bounds_to_relax(fit, tested, limits_probability)
    if fit.method == "em" or "theta" in fit.hold or not bounds:
        return Leeway(ends, shifted)

    region, wider = fit.region, relaxed(fit.region)
    regions = [region._replace(**{bound: getattr(wider, bound)}) for bound in bounds]
    variant_rows = []
    if limits_probability:
        regions += [
            region._replace(min_probability=least) for least in _higher_min_probabilities(fit)
        ]
        # In the order of the fields of `Leeway`: stricter, looser, unselected.
        stricter, *unselected = range(len(bounds), len(regions))
        variant_rows = [stricter, bounds.index("min_probability"), *unselected]
    moved, estimates = refits(fit, regions), fit.parameters | {"theta": theta}

    steps: list[_Step] = []
    for (row, bound), (name, interval) in product(enumerate(bounds), tested.items()):
        if name in fit.hold or not np.isfinite(moved.optimum.loglik[row]):
            continue
        if abs(moved.estimate(name)[row] - estimates[name]) > MATERIAL * np.ptp(interval):
            shifted[name] += (bound,)
        if interval.method == "profile" and np.isfinite(interval).all():
            steps += _steps_from_ends(fit._fitted, moved, row, bound, name, interval)

    converged, effect = moved.status == Status.OK, intervals["theta"]
    nulls = {row: Hypothesis(row, "theta", 0.0) for row in variant_rows}
    hypotheses = [step.hypothesis for step in steps]
    if effect.method == "profile":
        hypotheses += [hypothesis for row, hypothesis in nulls.items() if converged[row]]
    found = rejected(moved, hypotheses, str(effect.calibration), z).tolist()
    outside = dict(zip(hypotheses, found, strict=True))

    for hypothesis, bound, end, was_outside in steps:
        marks = list(ends[hypothesis.name])
        if outside[hypothesis] != was_outside and bound not in marks[end]:
            marks[end] += (bound,)
        ends[hypothesis.name] = tuple(marks)
    thetas = np.where(converged, moved.estimate("theta"), np.nan).tolist()
    variants = (
        Variant(float(regions[row].min_probability), thetas[row], outside.get(null))
        for row, null in nulls.items()
    )
    return Leeway(ends, shifted, *variants)
