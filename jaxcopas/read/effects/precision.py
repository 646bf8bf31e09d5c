"""Standard errors of ready estimates, checked against their confidence intervals."""

import math
from statistics import NormalDist

from jaxcopas.read.effects.levels import in_percent
from jaxcopas.read.effects.scales import LIMITS, has_limits, lopsidedness
from jaxcopas.read.request import listed
from jaxcopas.read.rows.records import Record, Records
from jaxcopas.read.table.cells import rounding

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
        values = record.values
        stated = values.get("se") or math.sqrt(values.get("variance", 0))
        if not (stated and has_limits(record) and values["lower"] > 0):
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
        if not has_limits(record):
            raise record.refusal("it has no interval, and its standard error is of unknown scale")
        record.values = {role: record.values[role] for role in LIMITS}


def standard_errors(
    source: Records, records: list[Record], ratios: bool, levels: list[float]
) -> list[float]:
    columns = source.columns
    errors, lopsided, at_odds = [], [], []
    origins: dict[str, None] = {}
    for record, level in zip(records, levels, strict=True):
        values = record.values
        stated = values.get("se") or math.sqrt(values.get("variance", 0))
        implied = 0.0
        if has_limits(record) and not (stated and ratios and values["lower"] == 0):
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
