"""Whether ready estimates are ratios, whose logarithm is wanted, or are to be taken as they are."""

import math
from statistics import median

from jaxcopas.data.errors import InputError
from jaxcopas.read.cells import rounding
from jaxcopas.read.measures import RATIOS, squeezed
from jaxcopas.read.records import Record, Records

LIMITS = ("lower", "effect", "upper")
_FIX = (
    "give --scale ratio if they are ratios (any standard error being that of the log ratio), or "
    "--scale as-is if they are logarithms or differences"
)


def has_limits(record: Record) -> bool:
    return record.values.keys() >= set(LIMITS)


def lopsidedness(record: Record, logged: bool) -> float:
    """How far the estimate is from mid-interval, beyond rounding, as a share of the width."""
    points = [record.values[role] for role in LIMITS]
    slack = [min(rounding(record.cells[role]), 0.05) for role in LIMITS]
    if logged:
        if min(points) <= 0:
            return math.inf
        slack = [error / point for error, point in zip(slack, points, strict=True)]
        points = list(map(math.log, points))
    lower, estimate, upper = points
    offset = abs(estimate - (lower + upper) / 2) - slack[1] - (slack[0] + slack[2]) / 2
    return max(offset, 0) / (upper - lower) if upper > lower else 0


def _scale_of_intervals(records: list[Record]) -> str | None:
    """'ratio' or 'as-is' if the intervals are symmetric on just that scale."""
    records = list(filter(has_limits, records))
    votes = [lopsidedness(record, False) - lopsidedness(record, True) for record in records]
    for_ratio, against = sum(vote > 0.005 for vote in votes), sum(vote < -0.005 for vote in votes)
    if for_ratio > 3 * against and for_ratio >= len(records) / 4:
        return "ratio"
    return "as-is" if against > 3 * for_ratio and against >= len(records) / 4 else None


def spread_is_logged(source: Records, revman5: bool) -> bool:
    """Whether the standard error or variance is known to be that of a log ratio."""
    columns = source.columns
    role = "se" if columns.has("se") else "variance"
    meaning = columns.meaning(role)
    # R's sei, vi and seTE are always on the scale of the analysis.
    from_r = squeezed(columns.heading(role)) in ("sei", "vi", "sete")
    beside_a_ratio = columns.meaning("effect").scale == "ratio"
    return revman5 or meaning.scale == "log" or (from_r and beside_a_ratio)


def are_ratios(
    source: Records, records: list[Record], measure: str | None, revman5: bool, called_ratios: bool
) -> bool:
    """`called_ratios` is whether a column of the table says OR, say, and not log OR."""
    columns, asked = source.columns, source.request.scale
    if asked:
        if asked == "ratio" and measure not in (None, *RATIOS):
            raise InputError(f"--scale ratio does not fit the measure {measure}")
        return asked == "ratio"
    heading, stated = columns.heading("effect"), columns.meaning("effect").scale
    spread = "se" if columns.has("se") else "variance"
    log_spread = spread_is_logged(source, revman5)
    shape, with_limits = _scale_of_intervals(records), any(map(has_limits, records))
    estimates = [record.values["effect"] for record in records]
    first = records[0]

    def doubt(reason: str) -> InputError:
        example = f"{first.cells['effect']!r} for {first.name}"
        return InputError(f"the estimates under {heading!r}, such as {example}, {reason}; {_FIX}")

    if stated == "ratio":
        if not (with_limits or log_spread):
            raise doubt(f"are ratios, but {columns.heading(spread)!r} may be on either scale")
        if shape == "as-is" and min(estimates) < 0:
            raise doubt("include negative numbers, which no ratio is")
        return True
    if shape == "ratio":
        if stated is None and (measure in RATIOS or (log_spread and measure is None)):
            return True
        raise doubt(
            "have intervals that are symmetric only on the log scale, as those of ratios are "
            "(--measure says which ratio)"
        )
    if stated or min(estimates) < 0:
        return False
    lowest = min(record.values.get("lower", 1) for record in records)
    if shape == "as-is":
        # Narrow intervals are nearly symmetric on both scales, so their shape proves little.
        if measure is None and lowest > 0 and _are_narrow(records) and _near_one(estimates):
            _warn_of_ratios(source)
        return False
    if revman5 and measure is not None:
        return measure in RATIOS
    if measure in RATIOS and with_limits:
        if lowest < 0:
            return False
        raise doubt("could be ratios or their logarithms")
    if (measure is None and log_spread) or (called_ratios and min(estimates) > 0):
        raise doubt("could be ratios or their logarithms")
    if min(estimates) > 0 and lowest >= 0:
        if measure in RATIOS:
            suspect = median(estimates) > 0.5
        else:
            suspect = 0.1 < median(estimates) < 5 if with_limits else _near_one(estimates)
        if suspect and measure in (None, *RATIOS):
            _warn_of_ratios(source)
    return False


def _warn_of_ratios(source: Records) -> None:
    source.account.warnings.append(
        f"the estimates under {source.columns.heading('effect')!r} are all positive and are taken "
        "as they are; if they are ratios and not their logarithms, give --scale ratio"
    )


def _near_one(estimates: list[float]) -> bool:
    straddle = min(estimates) < 1 < max(estimates)
    return (straddle or min(estimates) > 0.4) and 0.6 < median(estimates) < 1.7


def _are_narrow(records: list[Record]) -> bool:
    return median(r.values["upper"] / r.values["lower"] for r in filter(has_limits, records)) < 1.6
