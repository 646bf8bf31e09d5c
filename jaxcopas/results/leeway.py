"""Which results follow from a limit of the search, found by moving that limit.

The region is data to the compiled search, so nothing here compiles.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcopas.data.batch import Listed
from jaxcopas.data.errors import LEAST_PROBABILITY
from jaxcopas.inference.answers import Interval
from jaxcopas.inference.batching import fit_all
from jaxcopas.inference.calibration import Rule, answering
from jaxcopas.inference.engine import Fitted
from jaxcopas.inference.moderated import measured_from
from jaxcopas.inference.profiles import held_maxima, statistic
from jaxcopas.inference.ranges import range_of
from jaxcopas.results.comparison import centre
from jaxcopas.search.problem import Region

if TYPE_CHECKING:
    from jaxcopas.results.fit import Fit

# A number moves materially if it moves by this share of its interval's width.
MATERIAL = 0.1
# A rise of this much in the highest log-likelihood can move any end of an interval. Without one,
# only an end that rests on the relaxed limit can move.
_RISEN = 0.02
# These limits cannot be relaxed without compiling again, so an end on one is always marked.
IMMOVABLE = ("bounds", "max_shift")


class Variant(NamedTuple):
    """The effect at another `min_probability`, and whether its interval excludes no effect."""

    min_probability: float
    theta: float
    clear: bool | None


class Leeway(NamedTuple):
    """`ends` names, for each interval, the limits whose relaxing moves its lower and upper end.

    `estimates` names those that move the estimate itself.
    """

    ends: dict[str, tuple[tuple[str, ...], ...]]
    estimates: dict[str, tuple[str, ...]]
    stricter: Variant | None = None
    looser: Variant | None = None
    unselected: Variant | None = None


def relaxed(region: Region) -> Region:
    least = max(region.min_probability / 2, LEAST_PROBABILITY)
    return Region(least, max(2 * region.max_slope, 1.0), (1 + region.max_rho) / 2)


def refits(fit: "Fit", regions: list[Region]) -> Fitted:
    """The fit within each of these regions, with any moderators measured from their average."""
    options = fit._fitted.options.for_refit(np.repeat(fit._fitted.rows, len(regions)))
    options = options.within(Region(*np.array(regions, float).T), fit.n)
    fitted = fit_all(Listed([fit.studies] * len(regions)), options)
    return measured_from(fitted, centre(fit.studies)) if fit.slopes else fitted


def rejected(rule: Rule, values: np.ndarray, z: float) -> np.ndarray:
    """Whether each of `values`, one row a data set, lies outside the interval."""
    names, (count, points) = rule.fitted.options.names, values.shape
    held = np.full((count, points, len(names)), np.nan)
    held[..., names.index(rule.names[0])] = values
    outside = np.ones(values.shape, bool)
    for likelihood in rule.likelihoods():
        # What one likelihood accepts lies inside, whatever the other says.
        if (at := np.nonzero(outside))[0].size:
            repeated, drop = likelihood.subset(at[0]), np.zeros(values.shape)
            drop[at] = statistic(repeated, held_maxima(repeated, held[at]).loglik)
            outside &= rule.statistic(likelihood, drop, held[..., names.index("tau")]) > z * z
    return outside


def _moved_ends(
    fitted: Fitted, refit: Fitted, name: str, interval: Interval, bound: str, z: float
) -> list[bool]:
    """An end has moved if a value a step outside it is now accepted, or one inside rejected."""
    asked = [name], str(interval.calibration)
    before, rule = (Rule(answering(each, *asked), *asked) for each in (fitted, refit))
    peaks = zip(before.likelihoods(), rule.likelihoods(), strict=True)
    risen = any(new.peak.loglik[0] > old.peak.loglik[0] + _RISEN for old, new in peaks)
    ends, outward = np.array(interval), np.array([-1, 1])
    resting = np.array([bound in interval.lower_set_by, bound in interval.upper_set_by])
    probes = ends + np.outer([1, -1], outward) * MATERIAL * np.ptp(ends)
    (lowest,), (highest,) = range_of(refit.engine, name, refit.rows).limits(refit.estimate(name))
    wanted = np.stack([resting | risen, [risen] * 2]) & (probes >= lowest) & (probes <= highest)
    moved = np.zeros((2, 2), bool)
    if wanted.any():
        moved[wanted] = rejected(rule, probes[wanted][None], z)[0] == np.nonzero(wanted)[0]
    return [bool(end.any()) for end in moved.T]


def _variants(fitted: Fitted, chances: list[float], interval: Interval, z: float) -> list[Variant]:
    found = np.flatnonzero(fitted.status == 0)
    clear: dict[int, bool] = {}
    if interval.method == "profile" and len(found):
        rule = Rule(fitted.subset(found), ["theta"], str(interval.calibration))
        clear = dict(
            zip(found, rejected(rule, np.zeros((len(found), 1)), z)[:, 0].tolist(), strict=True)
        )
    thetas = np.where(fitted.status == 0, fitted.estimate("theta"), np.nan).tolist()
    return [Variant(chance, thetas[row], clear.get(row)) for row, chance in enumerate(chances)]


def leeway(fit: "Fit", theta: float, intervals: Mapping[str, Interval], z: float) -> Leeway:
    """`theta` and `intervals["theta"]` are the effect at the average of any moderators.

    The model's own parameters are left alone, since their limits are their range.
    """
    judged = {name: ends for name, ends in intervals.items() if name not in fit.model.names}
    set_by = {name: (ends.lower_set_by, ends.upper_set_by) for name, ends in judged.items()}
    ends = {
        name: tuple(tuple(bound for bound in side if bound in IMMOVABLE) for side in sides)
        for name, sides in set_by.items()
    }
    moved: dict[str, tuple[str, ...]] = dict.fromkeys(judged, ())
    floored = not fit.fixed_curve or fit.plug_in == "conditional"
    touched = {bound for sides in set_by.values() for side in sides for bound in side}
    touched.update(fit.active_bounds)
    if floored:
        touched.add("min_probability")
    bounds = [bound for bound in fit.model.region if bound in touched]
    if fit.method == "em" or "theta" in fit.hold or not bounds:
        return Leeway(ends, moved)

    region, wider, least = fit.region, relaxed(fit.region), float(fit.region.min_probability)
    regions = [region._replace(**{bound: getattr(wider, bound)}) for bound in bounds]
    floors = [min(round(3 * least, 15), (1 + least) / 2)] if floored else []
    known = fit._fitted.data.known
    if floored and not (known and known.bounds_total[fit._fitted.rows[0]]):
        floors.append(1.0)
    moved_fits = refits(fit, regions + [region._replace(min_probability=floor) for floor in floors])
    estimates = fit.parameters | {"theta": theta}
    for row, bound in enumerate(bounds):
        refit = moved_fits.subset(np.array([row]))
        if not np.isfinite(refit.peak.loglik[0]):
            continue
        for name, interval in judged.items():
            if name in fit.hold:
                continue
            shift = abs(refit.estimate(name)[0] - estimates[name])
            if shift > MATERIAL * np.ptp(interval):
                moved[name] += (bound,)
            if interval.method == "profile" and np.isfinite(interval).all():
                found = _moved_ends(fit._fitted, refit, name, interval, bound, z)
                sides = zip(ends[name], found, strict=True)
                ends[name] = tuple((*marks, bound) if moves else marks for marks, moves in sides)
    if not floored:
        return Leeway(ends, moved)
    rows = np.array([len(bounds), bounds.index("min_probability"), len(bounds) + 1])
    chances = [floors[0], float(wider.min_probability), *floors[1:]]
    at_floors = moved_fits.subset(rows[: len(chances)])
    return Leeway(ends, moved, *_variants(at_floors, chances, intervals["theta"], z))
