"""Standard errors of ready estimates, checked against their confidence intervals."""

import math
import re
from collections import Counter
from statistics import NormalDist

from jaxcopas.data.errors import InputError
from jaxcopas.read.cells import is_missing, rounding
from jaxcopas.read.headings import percentages, words
from jaxcopas.read.records import Record, Records
from jaxcopas.read.request import listed
from jaxcopas.read.scales import LIMITS, has_limits, lopsidedness

_NUMBER = r"(?<![\d.])(\d\d(?:[.,]\d\d?)?)(?!\d)"
_MENTION = re.compile(
    rf"{_NUMBER}[ _.-]?(?:%|per ?cent)?[ _.-]?(?:cr?is?\b|cl\b|conf|credib|interval|limits)"
    rf"|(?:\bcr?is?|confidence(?: intervals?| level)?)(?: are| is| at)?[ _.:=(]*{_NUMBER}"
    r"(?: ?%|\)?$)"
)
_OF_CONFIDENCE = {"ci", "cri", "conf", "confidence"}
_OF_A_LEVEL = {"cl", "coverage", "interval", "level", "alpha", "α", "significance"}
_USUAL = {0.8, 0.9, 0.95, 0.975, 0.98, 0.99, 0.999}


def _mentioned(text: str) -> float | None:
    """The level in a phrase such as 'HR (90% CI)'."""
    found = _MENTION.search(text.casefold())
    level = float((found[1] or found[2]).replace(",", ".")) / 100 if found else 0
    return round(level, 6) if level >= 0.5 else None


def _level_of_cell(text: str, is_alpha: bool) -> float | None:
    """The level in a cell such as 90, 0.9, '90%' or '90% CI'."""
    found = re.fullmatch(r"(?:ci ?)?(\d*[.,]?\d+) ?%?(?: ?cr?i)?", text.casefold())
    if not found:
        return None
    value = float(found[1].replace(",", "."))
    share = value / 100 if value >= 1 else value
    level = round(1 - share if is_alpha else share, 6)
    return level if 0.5 <= level < 1 else None


def _level_of_limits(lower: str, upper: str) -> float | None:
    """The level in a pair of headings: LL90 and UL90, or the quantiles 5% and 95%."""
    low, high = (set(percentages(heading)) for heading in (lower, upper))
    if _is_alpha(lower) and low == high:
        return _only({round(1 - share / 100, 6) for share in low})
    for share in low:
        if share <= 25 and round(100 - share, 6) in high:
            return round(1 - share / 50, 6)
    levels = {share / 100 for share in low | high if share >= 50}
    if "%" in lower:
        levels |= {1 - share / 50 for share in low if share <= 10}
    return _only({round(level, 6) for level in levels})


def _only(levels: set[float]) -> float | None:
    if len(levels) > 1:
        raise InputError("the headings name different confidence levels; give --ci-level")
    return next(iter(levels), None)


def _level_of_headings(source: Records) -> float | None:
    columns = source.columns
    limits = columns.heading("lower"), columns.heading("upper")
    found = [_level_of_limits(*limits), _mentioned(columns.heading("effect"))]
    found.append(_level_of_limits("", columns.heading("interval")))
    if re.fullmatch(r"[\d.]+ ?%", bracket := columns.meaning("effect").qualifier):
        found.append(_level_of_limits("", bracket))
    for role in ("lower", "interval", "effect"):
        if columns.has(role):
            span = columns.table.spans.get(columns.candidates[role][0], "")
            found.append(_level_of_limits("", span) if span.endswith("%") else _mentioned(span))
    return _only(set(filter(None, found)))


def _level_column(source: Records, records: list[Record]) -> int | None:
    """A column headed as the level, or one whose heading and values together say that it is."""
    columns = source.columns
    # A 'Confidence level' of High or Low grades the evidence.
    if (column := columns.of("level")) is not None:
        if any(re.search(r"\d", record.row.text(column)) for record in records):
            return column
    for column in columns.unused("effect", "se", "variance", "lower", "upper", "n", "n1", "n2"):
        name = set(words(columns.name(column)))
        if columns.meaning_at(column).role in ("lower", "upper", "effect"):
            continue
        texts = {text for r in records if not is_missing(text := r.row.text(column))}
        levels = {_level_of_cell(text, _is_alpha(columns.name(column))) for text in texts}
        if not levels or None in levels:
            continue
        # A bare 'Level' or 'Alpha' may also be a dose or a reliability.
        is_bare = name <= _OF_A_LEVEL | {"%"} and levels <= _USUAL
        is_named = name & _OF_CONFIDENCE and min(filter(None, levels)) >= 0.8 and len(levels) < 5
        if is_named or (name & _OF_A_LEVEL and is_bare) or all(map(_mentioned, texts)):
            return column
        if (
            levels <= _USUAL
            and levels != {0.95}
            and (name & _OF_A_LEVEL or _mostly_95(records, column))
        ):
            source.account.warnings.append(
                f"{columns.name(column)!r} looks like confidence levels but is not used; if it "
                "is, give --level-column"
            )
    return None


def _mostly_95(records: list[Record], column: int) -> bool:
    counts = Counter(_level_of_cell(record.row.text(column), False) for record in records)
    return counts.pop(0.95, 0) > max(counts.values())


def _is_alpha(heading: str) -> bool:
    return bool({"alpha", "α", "significance"} & set(words(heading)))


def interval_levels(source: Records, records: list[Record]) -> list[float]:
    """From --ci-level, else the row itself, else the headings, else 0.95."""
    columns, asked = source.columns, source.request.ci_level
    if not any(map(has_limits, records)):
        return [0.95] * len(records)
    usual = asked or _level_of_headings(source)
    column = _level_column(source, records)
    is_alpha = column is not None and _is_alpha(columns.name(column))
    levels, unstated, at_odds = [], [], []
    for record in records:
        text = record.row.text(column)
        own = _level_of_cell(text, is_alpha)
        if not (own or asked or is_missing(text) or text == "0"):
            raise record.refusal(f"{text!r} is not a confidence level such as 95 or 0.95")
        for role in ("effect", "interval"):
            own = own or _mentioned(record.row.text(columns.of(role)))
        levels.append(asked or own or usual or 0.95)
        remarks = (_mentioned(cell) for cell in record.row.cells if isinstance(cell, str))
        if has_limits(record):
            if other := next((x for x in (own, *remarks) if x and x != levels[-1]), None):
                at_odds.append(f"{record.name} mentions {100 * other:g}%")
            elif column is not None and not (own or usual):
                unstated.append(record.name)
    if not usual and column is None:
        notes = [note for note in columns.table.notes if _mentioned(note) not in (None, *levels)]
        at_odds += [f"the table says {note[:80]!r}" for note in notes]
    if unstated:
        source.account.warnings.append(f"{listed(unstated, 10)} states no level, so 95% is assumed")
    if at_odds:
        source.account.warnings.append(
            f"intervals are read at {in_percent(levels)}, but {listed(at_odds, 10)}; give "
            "--ci-level, or each study's level in a column 'CI level'"
        )
    return levels


def in_percent(levels: list[float]) -> str:
    return " or ".join(f"{100 * level:g}%" for level in sorted(set(levels)))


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
