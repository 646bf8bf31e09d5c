"""Effects from counts, means, correlations and O-E, with the checks that each needs."""

from typing import NamedTuple

from jaxcopas.data import formulas
from jaxcopas.data.measures import RATIOS
from jaxcopas.data.records import COUNT_ROLES, Record, Records
from jaxcopas.data.request import ROLES, listed


class Effects(NamedTuple):
    """`transform` is set where the scale is known but the measure is not."""

    records: list[Record]
    pairs: list[formulas.Effect]
    measure: str | None
    transform: str | None = None


MEANS = ("mean1", "sd1", "n1", "mean2", "sd2", "n2")
_DESCRIPTIONS = {
    "OR": "Log odds ratios",
    "RR": "Log risk ratios",
    "PETO": "Peto's log odds ratios",
    "RD": "Risk differences",
    "MD": "Mean differences",
    "SMD": "Standardised mean differences (Hedges's g)",
    "ZCOR": "Fisher's z values",
}


def _read(source: Records, what: str, *roles: str, optional: tuple[str, ...] = ()) -> list[Record]:
    used = "; ".join(f"{source.columns.heading(role)!r}, {ROLES[role]}" for role in roles)
    source.account.reading.append(f"{what} are computed from: {used}.")
    records = source.complete(source.cells(*roles, *optional), roles)
    for record in records:
        for role, value in record.values.items():
            if role in COUNT_ROLES and (value < 0 or not value.is_integer()):
                raise record.refusal(
                    f"{source.columns.heading(role)!r} is {value:g}; it must be a whole number, 0 "
                    "or more (if that is in thousands, give --decimal)"
                )
    if len(records) > 3 and "n1" in roles and "n2" in roles:
        halves = [sum(record.values[role] for record in records) / 2 for role in ("n1", "n2")]
        for record in records:
            if [record.values["n1"], record.values["n2"]] == halves:
                source.account.warnings.append(
                    f"{record.name} has exactly as many patients as all the other rows together; "
                    "remove it if it is their total"
                )
    return records


def from_counts(source: Records, measure: str, of_nonevents: bool) -> Effects:
    sizes = [f"n{arm}" if source.columns.has(f"n{arm}") else f"nonevents{arm}" for arm in "12"]
    roles = ("events1", sizes[0], "events2", sizes[1])
    records = _read(source, _DESCRIPTIONS[measure], *roles, optional=("nonevents1", "nonevents2"))
    kept, pairs, corrected = [], [], []
    uninformative: dict[str, list[str]] = {"no": [], "every": []}
    for record in records:
        (events1, n1), (events2, n2) = _arm(record, "1"), _arm(record, "2")
        if measure in RATIOS and events1 + events2 in (0, n1 + n2):
            uninformative["every" if events1 else "no"].append(record.name)
            continue
        if of_nonevents:
            events1, events2 = n1 - events1, n2 - events2
        if measure != "PETO" and (events1 in (0, n1) or events2 in (0, n2)):
            corrected.append(repr(record.label))
        kept.append(record)
        pairs.append(formulas.from_counts(measure, events1, n1, events2, n2))
    for who, names in uninformative.items():
        source.account.left_out(names, f"{who} patient had the event, so a ratio tells nothing")
    if of_nonevents:
        source.account.reading.append("Events and non-events are swapped, as the export says.")
    if corrected:
        source.account.reading.append(
            f"0.5 is added to each cell of the tables with a zero: {listed(corrected, 20)}."
        )
    return Effects(kept, pairs, measure)


def _arm(record: Record, arm: str) -> tuple[float, float]:
    values, group = record.values, "the treated group" if arm == "1" else "the control group"
    events, rest = values[f"events{arm}"], values.get(f"nonevents{arm}")
    size = values.get(f"n{arm}", events + (rest or 0))
    if events > size:
        raise record.refusal(f"{group} has more events ({events:g}) than patients ({size:g})")
    if size == 0:
        raise record.refusal(f"{group} has 0 patients")
    if rest is not None and events + rest != size:
        raise record.refusal(
            f"{events:g} events and {rest:g} non-events in {group} do not add up to {size:g}"
        )
    return events, size


def from_means(source: Records, measure: str) -> Effects:
    records = _read(source, f"{_DESCRIPTIONS[measure]}, treated minus control,", *MEANS)
    for record in records:
        for role in ("sd1", "sd2", "n1", "n2"):
            record.require_positive(role, f"{ROLES[role]} ({source.columns.heading(role)!r})")
        if record.values["n1"] + record.values["n2"] < 4:
            raise record.refusal("fewer than 4 patients cannot give two standard deviations")
        if min(record.values["sd1"], record.values["sd2"]) < 1e-100:
            raise record.refusal("an SD is too close to 0")
    pairs = [formulas.from_means(measure, *(r.values[role] for role in MEANS)) for r in records]
    return Effects(records, pairs, measure)


def from_correlations(source: Records) -> Effects:
    records = _read(source, _DESCRIPTIONS["ZCOR"], "correlation", "n")
    for record in records:
        correlation, size = record.values["correlation"], record.values["n"]
        if abs(correlation) >= 1:
            raise record.refusal(f"the correlation is {correlation:g}; it must be inside -1 to 1")
        if size <= 3:
            raise record.refusal(f"the sample size is {size:g}; Fisher's z needs more than 3")
    pairs = [formulas.from_correlation(r.values["correlation"], r.values["n"]) for r in records]
    return Effects(records, pairs, "ZCOR")


def from_observed_minus_expected(source: Records, measure: str | None) -> Effects:
    records = _read(source, "Log ratios, (O-E)/V,", "oe", "variance")
    for record in records:
        record.require_positive("variance", "the variance of O-E")
    pairs = [
        formulas.from_observed_minus_expected(r.values["oe"], r.values["variance"]) for r in records
    ]
    return Effects(records, pairs, measure, "exp")
