"""Ready estimates, with a standard error, a variance or a confidence interval.

Beside SMDs the groups' sizes turn Cohen's d into Hedges's g. The sizes are optional, so no fault in
them refuses a table.
"""

import math

from jaxcopas.data.errors import InputError
from jaxcopas.read.ambiguities import (
    check_qualifiers,
    check_statistics,
    column_of_smds,
    smd_in,
    stated_measure,
)
from jaxcopas.read.arms import find_named_arms
from jaxcopas.read.cells import is_missing, rounding, split_estimate, split_limits
from jaxcopas.read.headings import is_plain_count
from jaxcopas.read.levels import interval_levels
from jaxcopas.read.measures import RATIOS, hedges_factor
from jaxcopas.read.pooled import distance_from_average
from jaxcopas.read.records import LIMITS, Record, Records, studies_among, suspected_codes
from jaxcopas.read.request import listed
from jaxcopas.read.scales import (
    are_ratios,
    drop_errors_of_unlogged_ratios,
    on_scale,
    quantile,
    spread_is_logged,
    standard_errors,
)
from jaxcopas.read.summaries import EffectSizes

_ROLES = ("effect", "se", "variance", "lower", "upper", "interval")


def has_estimates(source: Records) -> bool:
    columns = source.columns
    if not columns.has("effect"):
        return False
    if any(map(columns.has, ("se", "variance", "interval"))) or columns.has("lower", "upper"):
        return True
    rows, candidates = columns.table.rows, columns.candidates["effect"]
    return any(split_estimate(row.at(column)) for row in rows for column in candidates)


def from_estimates(source: Records, measure: str | None, revman5: bool) -> EffectSizes:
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
        return EffectSizes([], [], measure)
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
    return effects.only(studies_among(source, records, distance_from_average(effects.pairs)))


def _headed_as_effects(source: Records) -> list[int]:
    columns = source.columns
    headed = (
        c for c, meaning in enumerate(columns.meanings) if meaning and meaning.role == "effect"
    )
    return [column for column in headed if column not in columns.set_aside]


def _on_one_scale(
    source: Records, records: list[Record], levels: list[float], measure: str | None, ratios: bool
) -> EffectSizes:
    columns = source.columns
    logged = ratios or columns.meaning("effect").scale == "log"
    errors = standard_errors(source, records, ratios, levels)
    effects = [on_scale(record, "effect", ratios) for record in records]
    how = "the logarithms of" if ratios else "log ratios, from" if logged else "from"
    declared = f", taken as {'log ' if measure in RATIOS else ''}{measure}" if measure else ""
    source.account.reading.insert(-1, f"Effects are {how} {columns.heading('effect')!r}{declared}.")
    return EffectSizes(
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
    if not (record.has_limits or values.keys() & {"se", "variance"}):
        raise record.refusal("its interval has no width")
    if values.keys() >= {"se", "variance"}:
        se = values["se"]
        slack = 2 * se * rounding(record.cells["se"]) + rounding(record.cells["variance"])
        if abs(se**2 - values["variance"]) > min(slack, se**2) + 0.02 * se**2:
            raise record.refusal(
                f"the standard error {se:g} is not the root of the variance "
                f"{values['variance']:g}; choose one with --se-column or --variance-column"
            )
    if record.has_limits:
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
) -> EffectSizes:
    pairs = []
    for record, level in zip(records, levels, strict=True):
        if not (record.has_limits and -1 < record.values["lower"] < record.values["upper"] < 1):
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
    return EffectSizes(records, pairs, "ZCOR")


_SIZES = ("n1", "n2")


def _sizes(source: Records, effects: EffectSizes) -> list[dict[str, float]]:
    columns = source.columns
    if not columns.has(*_SIZES):
        find_named_arms(columns)
    if not columns.has(*_SIZES) or columns.of("n1") == columns.of("n2"):
        return []
    # 'Control N (clusters)' does not count patients.
    if not all(r in columns.named or is_plain_count(columns.meaning(r).qualifier) for r in _SIZES):
        return []
    first, second = (source.numbers_of(role, effects.records) for role in _SIZES)
    rows = [{"n1": n1, "n2": n2} for n1, n2 in zip(first, second, strict=True)]
    whole = all(size >= 1 and float(size).is_integer() for size in first + second)
    enough = all(sum(row.values()) >= 4 for row in rows)
    return rows if whole and enough and not any(suspected_codes(rows)) else []


def _d_or_g(source: Records, records: list[Record]) -> tuple[list[str | None], list[str]]:
    """What each estimate is, by --measure or else its row or else the heading, and any doubts."""
    columns, column = source.columns, column_of_smds(source, records)
    heading = columns.heading("effect")
    claims = {"--measure": [source.request.smd] * len(records)}
    if column is not None:
        claims[repr(columns.name(column))] = [smd_in(r.row.text(column)) for r in records]
    claims[f"the heading {heading!r}"] = [smd_in(heading)] * len(records)
    kinds = [next(filter(None, said), None) for said in zip(*claims.values(), strict=True)]
    doubts = []
    for origin, said in claims.items():
        rows = zip(records, said, kinds, strict=True)
        if overruled := [f"{r.name} as {kind}" for r, own, kind in rows if own not in (None, kind)]:
            doubts.append(
                f"the estimates are not all taken as {origin} says: {listed(overruled, 3)}; check "
                "which are Cohen's d and which are Hedges's g"
            )
    return kinds, doubts


def with_group_sizes(source: Records, effects: EffectSizes) -> EffectSizes:
    """Ready SMDs as Hedges's g, with their sizes as summaries, if every study has both sizes."""
    if effects.measure != "SMD" or effects.summaries:
        return effects
    reading, (kinds, doubts) = source.account.reading, _d_or_g(source, effects.records)
    try:
        rows = _sizes(source, effects)
    except InputError:
        rows = []
    if not rows:
        if "d" in kinds:
            reading.append("Cohen's d is used as it is: Hedges's g needs both groups' sizes.")
        return effects
    first, second = map(source.columns.heading, _SIZES)
    reading.append(f"The groups' sizes are from {first!r} and {second!r}.")
    source.account.warnings += doubts
    pairs = []
    for (y, se), sizes, kind in zip(effects.pairs, rows, kinds, strict=True):
        factor = hedges_factor(sizes["n1"] + sizes["n2"] - 2) if kind == "d" else 1
        pairs.append((factor * y, factor * se))
    if count := kinds.count("d"):
        reading.append(
            f"Cohen's d and its standard error are converted to Hedges's g in {count:,} of "
            f"{len(kinds):,} studies."
        )
    if None in kinds:
        reading.append(
            "The other estimates are taken as Hedges's g."
            if any(kinds)
            else "The estimates are taken as Hedges's g; give --measure d if they are Cohen's d."
        )
    return effects._replace(pairs=pairs, summaries=rows)
