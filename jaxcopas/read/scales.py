"""The scale of ready estimates, ratios or not, and their standard errors on it.

Both are checked against the confidence intervals.
"""

import math
from statistics import NormalDist, median

from jaxcopas.data.errors import InputError
from jaxcopas.read.cells import rounding
from jaxcopas.read.levels import in_percent
from jaxcopas.read.measures import RATIOS, squeezed
from jaxcopas.read.records import LIMITS, Record, Records
from jaxcopas.read.request import listed

_FIX = (
    "give --scale ratio if they are ratios (any standard error being that of the log ratio), or "
    "--scale as-is if they are logarithms or differences"
)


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
    records = [record for record in records if record.has_limits]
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
    shape, with_limits = _scale_of_intervals(records), any(r.has_limits for r in records)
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
    return median(r.values["upper"] / r.values["lower"] for r in records if r.has_limits) < 1.6


# One arm of the interval is then half as long again as the other.
_LOPSIDED = 0.1
# Intervals from the t distribution or an exact method are somewhat wider than 2 z se.
_WIDTH_TOLERANCE = 1.35


def quantile(level: float) -> float:
    return NormalDist().inv_cdf((1 + level) / 2)


def on_scale(record: Record, role: str, ratios: bool) -> float:
    value = record.values[role]
    if ratios and value <= 0:
        what = "the ratio" if role == "effect" else f"the {role} limit of the ratio"
        raise record.refusal(
            f"{what} is {value:g}, which has no logarithm; give more digits, or --scale as-is if "
            "the estimates are logarithms already"
        )
    return math.log(value) if ratios else value


def drop_errors_of_unlogged_ratios(
    source: Records, records: list[Record], levels: list[float]
) -> None:
    """An 'SE' beside a ratio may be on either scale, so it stands only if the intervals agree."""
    for record, z in zip(records, map(quantile, levels), strict=True):
        values, stated = record.values, record.stated_se
        if not (stated and record.has_limits and values["lower"] > 0):
            continue
        implied = math.log(values["upper"] / values["lower"]) / (2 * z)
        slack = sum(rounding(record.cells[r]) / values[r] for r in ("lower", "upper")) / z
        if abs(stated - implied) > 0.03 * implied + min(slack, 0.02) + 0.005:
            break
    else:
        return
    source.account.warnings.append(
        f"the standard error of {record.name} is {stated:g}, but its interval implies "
        f"{implied:.3g} for the log ratio, so the intervals are used throughout; --scale ratio "
        "takes the standard errors as those of the log ratios"
    )
    for record in records:
        if not record.has_limits:
            raise record.refusal("it has no interval, and its standard error is of unknown scale")
        record.values = {role: record.values[role] for role in LIMITS}


def standard_errors(
    source: Records, records: list[Record], ratios: bool, levels: list[float]
) -> list[float]:
    columns = source.columns
    errors, lopsided, at_odds = [], [], []
    origins: dict[str, None] = {}
    for record, level in zip(records, levels, strict=True):
        values, stated = record.values, record.stated_se
        implied = 0.0
        if record.has_limits and not (stated and ratios and values["lower"] == 0):
            width = on_scale(record, "upper", ratios) - on_scale(record, "lower", ratios)
            implied = width / (2 * quantile(level))
            if lopsidedness(record, ratios) > _LOPSIDED:
                lopsided.append(record.name)
        if stated and implied and not _agree(record, stated, implied):
            if ratios and source.request.scale is None:
                raise record.refusal(
                    f"the standard error is {stated:g} but the interval implies {implied:.3g} for "
                    "the log ratio; use the interval with --lower-column and --upper-column, or "
                    "give --scale ratio to take the standard error as that of the log ratio"
                )
            at_odds.append(record.name)
        errors.append(stated or implied)
        origins["se" if "se" in values else "variance" if stated else "limits"] = None
    if lopsided:
        scale = " on the log scale" if ratios else ""
        source.account.warnings.append(
            f"the interval of {listed(lopsided)} is lopsided{scale}; check it for a typing error"
        )
    if at_odds:
        source.account.warnings.append(
            f"the standard error of {listed(at_odds)} does not match its {in_percent(levels)} "
            "interval; the standard error is used"
        )
    limits = filter(None, map(columns.heading, ("lower", "upper", "interval")))
    phrases = {
        "se": f"from {columns.heading('se')!r}",
        "variance": f"the square roots of the variances in {columns.heading('variance')!r}",
        "limits": f"from the width of the {in_percent(levels)} intervals in "
        + " and ".join(map(repr, list(limits) or [columns.heading("effect")])),
    }
    source.account.reading.append(
        f"Standard errors{', on the log scale,' if ratios else ''} are "
        f"{', or else '.join(text for key, text in phrases.items() if key in origins)}."
    )
    return errors


def _agree(record: Record, stated: float, implied: float) -> bool:
    slack = min(rounding(record.cells["se"]), 0.05) if "se" in record.values else 0
    return (
        stated - slack < implied * _WIDTH_TOLERANCE
        and implied < (stated + slack) * _WIDTH_TOLERANCE
    )
