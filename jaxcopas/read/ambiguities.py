"""Other readings that a table allows: the columns left unused, and the qualifiers of those used.

A reading that the table contradicts is refused, and one that it only puts in doubt is warned of.
Naming the columns with flags turns a refusal into a warning, or settles the matter.
"""

import re

import numpy as np

from jaxcopas.data.errors import InputError
from jaxcopas.read.arms import arms_in
from jaxcopas.read.headings import (
    differ_in_time,
    is_control,
    is_plain_count,
    is_time,
    meaning_of,
    objection,
    quantity_of,
    words,
)
from jaxcopas.read.records import Records
from jaxcopas.read.request import ROLES, listed

PAIRED = (
    "paired (pre/post or crossover) data are not supported: compute each study's mean change and "
    "its variance, as metafor's escalc does with MC or SMCR, and give those as yi and vi"
)
_MEASUREMENT = re.compile(
    r"\b(mi?|means?|avg|average|sdi?|stdev|deviation|before|after|baseline"
    r"|(m|mean|sd)?(pre|post)(test|mean|sd)?)\b"
)
_COVARIATES = {"age", "bmi", "education", "tenure", "duration", "iq", "years", "risk"}


def check_qualifiers(source: Records, roles: tuple[str, ...]) -> None:
    columns, unknown = source.columns, []
    qualifiers = {role: columns.meaning(role).qualifier for role in roles if columns.has(role)}
    first, second = (words(qualifiers.get(roles[i], "")) for i in (0, len(roles) // 2))
    names_arms = is_control(second) and first != second
    for role, qualifier in qualifiers.items():
        quantity, heading = quantity_of(role), columns.heading(role)
        # A spread is in the unit of the figure that it belongs to.
        unit = qualifiers.get(f"mean{role[-1]}" if quantity == "sd" else "effect", "")
        if reason := objection(columns.meaning(role)):
            source.account.warnings.append(
                f"{heading!r} is taken as {ROLES[role]}, as asked, but seems to hold {reason}"
            )
        elif qualifier and not names_arms and role not in columns.named:
            if _needs_checking(quantity, qualifier.casefold(), unit.casefold()):
                unknown.append(role)
    if unknown:
        taken = "; ".join(f"{columns.heading(role)!r} as {ROLES[role]}" for role in unknown)
        source.account.warnings.append(
            f"a qualifier is ignored in taking {taken}; check that it does not change what the "
            "figures are"
        )


def _needs_checking(quantity: str, qualifier: str, unit: str) -> bool:
    """`unit` qualifies the mean or the estimate to which a spread belongs."""
    if quantity in ("events", "nonevents", "n"):
        return not is_plain_count(qualifier)
    if quantity in ("lower", "upper", "interval"):
        return qualifier != unit and not re.search(r"\d|\b(ci|limit|bound)\b", qualifier)
    if quantity in ("sd", "se"):
        return qualifier != unit and bool(unit or quantity == "sd")
    return quantity == "effect" and bool(re.search("^per ?cent(age)?$|per 100", qualifier))


def check_arms(source: Records, roles: tuple[str, ...]) -> None:
    """`roles` are those of the first arm and then of the second, each led by events or a mean."""
    columns, lead = source.columns, quantity_of(roles[0])
    pair = (f"{lead}1", f"{lead}2")
    if lead == "mean" and columns.has("correlation"):
        source.account.warnings.append(
            f"the two means are taken as those of separate groups, and "
            f"{columns.name(columns.candidates['correlation'][0])!r} is not used; {PAIRED}"
        )
    if set(pair) <= columns.named.keys():
        return
    taken = f"{columns.heading(pair[0])!r} and {columns.heading(pair[1])!r}"
    remedy = f"name the arms with --{pair[0]}-column and --{pair[1]}-column"
    unused = list(filter(columns.is_numeric, columns.unused(*roles)))
    if reason := _contradiction(source, pair) or _numbers_are_not_arms(source, roles, unused):
        raise InputError(f"{taken} may not be the treated and the control arm: {reason}; {remedy}")
    if lead == "events" and _small_n_is_nearly_all(source):
        source.account.warnings.append(
            f"{taken} are taken as events, but are so near the totals that they may be the "
            f"numbers analysed; if so, {remedy}"
        )
    units = [columns.meaning(role).qualifier for role in pair]
    if lead == "mean" and all(units) and words(units[0]) != words(units[1]):
        if not is_control(words(units[1])):
            source.account.warnings.append(f"{taken} are compared although their qualifiers differ")
    quantities = tuple(map(quantity_of, roles[: len(roles) // 2]))
    arms = arms_in(columns, quantities)
    others = {arm[lead] for name, arm in arms.items() if not _COVARIATES & set(name)}
    own = [set(words(columns.heading(role))) for role in pair]
    for column in unused:
        name = set(words(columns.name(column)))
        is_later = any(map(is_time, name - own[0] - own[1] - {"baseline", "bl", "pre", "before"}))
        if is_later and any(used < name for used in own):
            others.add(column)
    if further := [repr(columns.name(column)) for column in unused if column in others]:
        source.account.warnings.append(
            f"{taken} are compared, and {listed(further, 6)}, of another arm or time, is not "
            f"used; to choose, {remedy}"
        )


def _small_n_is_nearly_all(source: Records) -> bool:
    events, size = source.columns.of("events1"), source.columns.of("n1")
    if events is None or size is None or not source.columns.small_and_capital_n([events, size]):
        return False
    rows = [record.row for record in source.cells()]
    return not any(
        source.loose_number(r, events) < 0.7 * source.loose_number(r, size) for r in rows
    )


def _contradiction(source: Records, pair: tuple[str, str]) -> str | None:
    """What the brackets, or the headings above, say against the two arms."""
    columns = source.columns
    for first, second in (
        [columns.meaning(role).qualifier for role in pair],
        [columns.table.spans.get(columns.candidates[role][0], "") for role in pair],
    ):
        if differ_in_time(words(first), words(second)) and first and second:
            return f"{first!r} and {second!r} look like two times"
        if is_control(words(first)) and first != second and not is_control(words(second)):
            return f"the first is marked {first!r}"
    return None


def _numbers_are_not_arms(source: Records, roles: tuple[str, ...], unused: list[int]) -> str | None:
    """The 1 and 2 of a heading may count visits or outcomes."""
    columns, lead = source.columns, quantity_of(roles[0])

    def parts(heading: str) -> tuple[str, str]:
        name = words(heading)
        return " ".join(w for w in name if not w.isdigit()), "".join(filter(str.isdigit, name))

    (stem, first), (_, second) = (parts(columns.heading(lead + side)) for side in "12")
    if not (first and second) or first == second:
        return None
    times = [c for c in columns.unused(*roles) if any(map(is_time, words(columns.name(c))))]
    dates = {parts(columns.name(c))[1]: c for c in times if not columns.is_numeric(c)}
    if first in dates and second in dates:
        pair = dates[first], dates[second]
        if all(record.row.at(pair[0]) != record.row.at(pair[1]) for record in source.cells()):
            return f"{columns.name(pair[0])!r} and {columns.name(pair[1])!r} give two times"
    size_stem, size_number = parts(columns.heading(roles[-1]))
    spare = {parts(columns.name(column)): columns.name(column) for column in unused}
    for (other, number), heading in spare.items():
        if other == stem and number and (size_stem, number) not in spare:
            return f"{heading!r} continues the series, as a later time would"
        if number in (first, second):
            meaning = meaning_of(other)
            of_an_arm = meaning is not None and meaning.role in (f"{lead}1", f"{lead}2")
            is_pair = (other, first) in spare and (other, second) in spare
            if of_an_arm or (is_pair and (is_control(other.split()) or not size_number)):
                return f"beside {heading!r}, the numbers may count times"
    return None


def check_correlation(source: Records) -> None:
    """A correlation is the effect only if nothing else in the table could be."""
    columns = source.columns
    if source.request.measure or {"correlation", "effect"} & columns.named.keys():
        return
    if others := figures_of_another_effect(source):
        raise InputError(
            f"beside {listed(map(repr, others), 6)}, {columns.heading('correlation')!r} may be a "
            "correlation between repeated measurements and not the effect; give --measure ZCOR "
            f"if it is the effect. Otherwise, {PAIRED}"
        )


def figures_of_another_effect(source: Records) -> list[str]:
    """The headings of unused estimates, changes, means, SDs or measurements before and after."""
    columns, decisive, suggestive = source.columns, [], []
    rows = [record.row for record in source.cells()[:50]]

    def values(column: int | None) -> np.ndarray:
        return np.array([source.loose_number(row, column) for row in rows])

    r = np.clip(values(columns.of("correlation")), -0.999, 0.999)
    unused = {c: values(c) for c in columns.unused("correlation", "n") if columns.is_numeric(c)}
    measured = [x for x in unused.values() if np.any((x > 1) & (x % 1 > 0))]
    # Means before and after, and their SDs, are two pairs of columns that keep close together.
    twins = [a for a in measured if sum(np.all(abs(a - b) < (a + b) / 3) for b in measured) > 1]
    for column, figures in unused.items():
        heading, role = columns.name(column), columns.meaning_at(column).role
        name = " ".join(words(heading))
        if _COVARIATES & set(name.split()):
            continue
        if role == "effect":
            # Fisher's z, or a column that repeats r, is the same effect.
            if all(np.any(abs(figures - same) > 0.02) for same in (r, np.arctanh(r))):
                decisive.append(heading)
        elif re.search(r"\b(change|gain|diff|difference)\b", name) and len(set(figures)) > 2:
            decisive.append(heading)
        elif (
            quantity_of(role) in ("mean", "sd", "events")
            or _MEASUREMENT.search(name)
            or (len(twins) > 3 and any(figures is twin for twin in twins))
        ):
            suggestive.append(heading)
    return decisive + suggestive if decisive or len(suggestive) > 1 else []
