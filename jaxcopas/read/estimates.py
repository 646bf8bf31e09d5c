"""Ready estimates, with a standard error, a variance or a confidence interval."""

import math

from jaxcopas.data.errors import InputError
from jaxcopas.read.ambiguities import check_qualifiers
from jaxcopas.read.cells import is_missing, rounding, split_estimate, split_limits
from jaxcopas.read.effect_types import check_statistics, stated_measure
from jaxcopas.read.measures import RATIOS
from jaxcopas.read.pooled import distance_from_average
from jaxcopas.read.records import Record, Records, studies_among
from jaxcopas.read.scales import LIMITS, are_ratios, has_limits, spread_is_logged
from jaxcopas.read.standard_errors import (
    drop_errors_of_unlogged_ratios,
    interval_levels,
    on_scale,
    quantile,
    standard_errors,
)
from jaxcopas.read.summaries import Effects

_ROLES = ("effect", "se", "variance", "lower", "upper", "interval")


def has_estimates(source: Records) -> bool:
    columns = source.columns
    if not columns.has("effect"):
        return False
    if any(map(columns.has, ("se", "variance", "interval"))) or columns.has("lower", "upper"):
        return True
    rows, candidates = columns.table.rows, columns.candidates["effect"]
    return any(split_estimate(row.at(column)) for row in rows for column in candidates)


def from_estimates(source: Records, measure: str | None, revman5: bool) -> Effects:
    columns = source.columns
    # Beside several estimates, nothing says whose interval it is.
    limits_named = {"lower", "upper", "interval"} & columns.named.keys()
    rivals = len(_headed_as_effects(source)) > 1
    if rivals and not limits_named and (columns.has("se") or columns.has("variance")):
        columns.forget("lower", "upper", "interval")
    if not (columns.has("se") or columns.has("variance")):
        _prefer_ratio_to_its_log(source)
    columns.pair_with_effect()
    if not has_estimates(source):
        raise InputError(
            f"no standard error, variance or interval belongs to {columns.heading('effect')!r}; "
            "name one with --se-column or --variance-column"
        )
    records = source.cells(*_ROLES)
    stated = stated_measure(source, records)
    if stated and not (revman5 or measure or columns.meaning("effect").measure):
        measure = stated.removeprefix("log ")
    measure = _agreed_measure(source, measure)
    check_qualifiers(source, _ROLES)
    for record in records:
        _split_cells(record)
    records = source.complete(records, ("effect", "se"), ("effect", "variance"), LIMITS)
    if not records:
        return Effects([], [], measure)
    for record in records:
        _check(record, source)
    for role in filter(columns.has, ("se", "variance")):
        if not columns.has("se", "variance"):
            check_statistics(source, records, role)
    levels = interval_levels(source, records)
    is_correlation = columns.meaning_at(columns.candidates["effect"][0]).role == "correlation"
    if is_correlation and measure == "ZCOR" and not source.request.scale:
        effects = _from_correlation_limits(source, records, levels)
    else:
        ratios = are_ratios(source, records, measure, revman5, stated in RATIOS)
        if ratios and not (source.request.scale or spread_is_logged(source, revman5)):
            drop_errors_of_unlogged_ratios(source, records, levels)
        effects = _on_one_scale(source, records, levels, measure, ratios)
    kept = studies_among(source, records, distance_from_average(effects.pairs))
    return effects._replace(
        records=[records[index] for index in kept], pairs=[effects.pairs[index] for index in kept]
    )


def _headed_as_effects(source: Records) -> list[int]:
    columns = source.columns
    headed = (
        c for c, meaning in enumerate(columns.meanings) if meaning and meaning.role == "effect"
    )
    return [column for column in headed if column not in columns.set_aside]


def _on_one_scale(
    source: Records, records: list[Record], levels: list[float], measure: str | None, ratios: bool
) -> Effects:
    columns = source.columns
    logged = ratios or columns.meaning("effect").scale == "log"
    errors = standard_errors(source, records, ratios, levels)
    effects = [on_scale(record, "effect", ratios) for record in records]
    how = "the logarithms of" if ratios else "log ratios, from" if logged else "from"
    declared = f", taken as {'log ' if measure in RATIOS else ''}{measure}" if measure else ""
    source.account.reading.insert(-1, f"Effects are {how} {columns.heading('effect')!r}{declared}.")
    return Effects(
        records, list(zip(effects, errors, strict=True)), measure, "exp" if logged else None
    )


def _prefer_ratio_to_its_log(source: Records) -> None:
    """A lone interval beside 'OR' and 'log OR' is that of the ratio, unless it is headed log."""
    columns = source.columns
    scales = {c: columns.meaning_at(c).scale for c in columns.candidates["effect"]}
    if set(scales.values()) == {"ratio", "log"} and columns.meaning("lower").scale != "log":
        columns.candidates["effect"] = [c for c, scale in scales.items() if scale == "ratio"]


def _agreed_measure(source: Records, measure: str | None) -> str | None:
    columns = source.columns
    meaning = columns.meaning("effect")
    stated = meaning.measure
    for role in ("se", "variance"):
        if stated and columns.meaning(role).measure not in (None, stated):
            raise InputError(
                f"{columns.heading(role)!r} does not belong to {columns.heading('effect')!r}; "
                f"name the pair with --effect-column and --{role}-column"
            )
    not_a_ratio = meaning.scale in ("log", "ratio") and measure not in (None, *RATIOS)
    if not_a_ratio or (measure and stated and measure != stated):
        raise InputError(
            f"the estimates are headed {columns.heading('effect')!r} and cannot be converted to "
            f"{measure}; leave out --measure, or name another column with --effect-column"
        )
    return measure or stated


def _split_cells(record: Record) -> None:
    cells = record.cells
    interval = cells.pop("interval", "")
    if parts := split_estimate(cells["effect"]):
        cells["effect"], cells["lower"], cells["upper"] = parts
    elif limits := split_limits(interval):
        cells["lower"], cells["upper"] = limits
    elif not (is_missing(interval) or cells.keys() & {"se", "variance", "lower"}):
        raise record.refusal(f"{interval!r} is not an interval; write it as '0.76 to 3.07'")


def _check(record: Record, source: Records) -> None:
    values = record.values
    if source.zero_filled and values.get("lower") == values.get("upper") == 0:
        del values["lower"], values["upper"]
    for role, what in (("se", "the standard error"), ("variance", "the variance")):
        if role in values:
            record.require_positive(role, what)
    if not (has_limits(record) or values.keys() & {"se", "variance"}):
        raise record.refusal("its interval has no width")
    if values.keys() >= {"se", "variance"}:
        se = values["se"]
        slack = 2 * se * rounding(record.cells["se"]) + rounding(record.cells["variance"])
        if abs(se**2 - values["variance"]) > min(slack, se**2) + 0.02 * se**2:
            raise record.refusal(
                f"the standard error {se:g} is not the root of the variance "
                f"{values['variance']:g}; choose one with --se-column or --variance-column"
            )
    if has_limits(record):
        _check_interval(record, source)


def _check_interval(record: Record, source: Records) -> None:
    values = record.values
    lower, estimate, upper = (values[role] for role in LIMITS)
    if lower >= upper:
        raise record.refusal(f"the lower limit {lower:g} is not below the upper, {upper:g}")
    may_be_log = source.columns.meaning("effect").scale in ("log", "as-is")
    if may_be_log and lower > 0 and values.keys() & {"se", "variance"}:
        # A log ratio often stands beside the interval of the ratio itself.
        low, high = math.log(lower), math.log(upper)
        if abs(estimate - (low + high) / 2) < 0.1 * (high - low):
            del values["lower"], values["upper"]
            return
    if not lower <= estimate <= upper:
        raise record.refusal(
            f"the estimate {estimate:g} lies outside its interval, {lower:g} to {upper:g}"
        )


def _from_correlation_limits(
    source: Records, records: list[Record], levels: list[float]
) -> Effects:
    pairs = []
    for record, level in zip(records, levels, strict=True):
        if not (has_limits(record) and -1 < record.values["lower"] < record.values["upper"] < 1):
            raise record.refusal(
                "Fisher's z needs the sample size (--n-column) or limits inside -1 to 1; give "
                "--scale as-is if the estimates are Fisher's z already"
            )
        lower, z, upper = (math.atanh(record.values[role]) for role in LIMITS)
        pairs.append((z, (upper - lower) / (2 * quantile(level))))
    source.account.reading.append(
        f"Effects are Fisher's z of the correlations in {source.columns.heading('effect')!r}, "
        "with standard errors from the width of their intervals on that scale."
    )
    return Effects(records, pairs, "ZCOR")
