"""Ready estimates, with a standard error, a variance or a confidence interval."""

import math
from statistics import NormalDist

from jaxcopas.data.cells import is_missing, rounding, split_estimate, split_limits
from jaxcopas.data.errors import InputError
from jaxcopas.data.headings import level_in
from jaxcopas.data.measures import RATIOS
from jaxcopas.data.records import Record, Records
from jaxcopas.data.request import listed
from jaxcopas.data.scales import LIMITS, are_ratios, has_limits, lopsidedness
from jaxcopas.data.summaries import Effects

# One arm of the interval is then half as long again as the other.
_LOPSIDED = 0.1
# Intervals from the t distribution or an exact method are somewhat wider than 2 z se.
_WIDTH_TOLERANCE = 1.35
_MISSING_CODES = (-99, -999, 999, -9999, 9999)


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
    rivals = sum(bool(m and m.role == "effect") for m in columns.meanings) > 1
    if rivals and not limits_named and (columns.has("se") or columns.has("variance")):
        columns.forget("lower", "upper", "interval")
    measure = _agreed_measure(source, measure)
    records = source.cells("effect", "se", "variance", "lower", "upper", "interval")
    for record in records:
        _split_cells(record)
    records = source.complete(records, ("effect", "se"), ("effect", "variance"), LIMITS)
    if not records:
        return Effects([], [], measure)
    for record in records:
        _check(record, source)
    ratios = are_ratios(source, records, measure, revman5)
    logged = ratios or columns.meaning("effect").scale == "log"
    level = _level(source, records[0])
    quantile = NormalDist().inv_cdf((1 + level) / 2)
    errors = _standard_errors(source, records, ratios, quantile, level)
    effects = [_on_scale(record, "effect", ratios) for record in records]
    how = "the logarithms of" if ratios else "log ratios, from" if logged else "from"
    declared = f", taken as {'log ' * (measure in RATIOS)}{measure}" if measure else ""
    source.account.reading.insert(-1, f"Effects are {how} {columns.heading('effect')!r}{declared}.")
    return Effects(
        records, list(zip(effects, errors, strict=True)), measure, "exp" if logged else None
    )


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
    if values["effect"] in _MISSING_CODES:
        source.account.warnings.append(
            f"the estimate of {record.name} is {values['effect']:g}; if that stands for a missing "
            "value, leave the cell empty"
        )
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


def _level(source: Records, record: Record) -> float:
    if source.request.ci_level:
        return source.request.ci_level
    headings = [source.columns.heading(role) for role in (*LIMITS, "interval")]
    stated = record.row.text(source.columns.table.find("studyconfidenceinterval"))
    levels = set(map(level_in, [*headings, stated])) - {None}
    if len(levels) > 1:
        raise InputError("the headings name different confidence levels; give --ci-level")
    return next(iter(levels), None) or 0.95


def _on_scale(record: Record, role: str, ratios: bool) -> float:
    value = record.values[role]
    if ratios and value <= 0:
        what = "the ratio" if role == "effect" else f"the {role} limit of the ratio"
        raise record.refusal(
            f"{what} is {value:g}, which has no logarithm; give more digits, or --scale as-is if "
            "the estimates are logarithms already"
        )
    return math.log(value) if ratios else value


def _standard_errors(
    source: Records, records: list[Record], ratios: bool, quantile: float, level: float
) -> list[float]:
    columns = source.columns
    errors, lopsided, at_odds = [], [], []
    origins: dict[str, None] = {}
    for record in records:
        values = record.values
        stated = values.get("se") or math.sqrt(values.get("variance", 0))
        implied = 0.0
        if has_limits(record) and not (stated and ratios and values["lower"] == 0):
            width = _on_scale(record, "upper", ratios) - _on_scale(record, "lower", ratios)
            implied = width / (2 * quantile)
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
        source.account.warnings.append(
            f"the interval of {listed(lopsided)} is lopsided{' on the log scale' * ratios}; "
            "check it for a typing error"
        )
    if at_odds:
        source.account.warnings.append(
            f"the standard error of {listed(at_odds)} does not match its {100 * level:g}% "
            "interval; the standard error is used"
        )
    limits = filter(None, map(columns.heading, ("lower", "upper", "interval")))
    phrases = {
        "se": f"from {columns.heading('se')!r}",
        "variance": f"the square roots of the variances in {columns.heading('variance')!r}",
        "limits": f"from the width of the {100 * level:g}% intervals in "
        + " and ".join(map(repr, list(limits) or [columns.heading("effect")])),
    }
    source.account.reading.append(
        f"Standard errors{', on the log scale,' * ratios} are "
        f"{', or else '.join(text for key, text in phrases.items() if key in origins)}."
    )
    return errors


def _agree(record: Record, stated: float, implied: float) -> bool:
    slack = min(rounding(record.cells["se"]), 0.05) if "se" in record.values else 0
    return (
        stated - slack < implied * _WIDTH_TOLERANCE
        and implied < (stated + slack) * _WIDTH_TOLERANCE
    )
