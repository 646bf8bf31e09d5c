"""Arms that go by the names of their treatments, as in 'Aspirin events' and 'Placebo total'."""

from collections import defaultdict

from jaxcopas.data.errors import InputError
from jaxcopas.read.columns import Columns
from jaxcopas.read.headings import (
    Meaning,
    differ_in_time,
    is_control,
    is_treated,
    objection,
    quantity_of_arm,
    words,
)
from jaxcopas.read.request import Account, listed

Name = tuple[str, ...]
# The columns of one arm, by quantity.
Arm = dict[str, int]


def arms_in(columns: Columns, quantities: tuple[str, ...]) -> dict[Name, Arm]:
    """Every name that heads one column of each of these quantities."""
    found: dict[Name, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for column in filter(columns.is_numeric, range(len(columns.table.names))):
        heading = columns.name(column)
        parsed = quantity_of_arm(heading)
        if columns.holds_fractions(column):
            # A heading such as 'M/F' or 'Date' says what else the two numbers are.
            is_other = "/" in heading or {"date", "year", "published"} & set(words(heading))
            if is_other and not (parsed and parsed[0] in ("events", "n", "events/n")):
                continue
            parsed = "events/n", parsed[1] if parsed else tuple(words(heading)), ""
        if parsed:
            held, name, qualifier = parsed
            for quantity in held.split("/"):
                if reason := objection(Meaning(quantity, qualifier=qualifier)):
                    columns.set_aside[column] = reason
                elif not {"%", "percent", "rate", "median"} & set(name):
                    found[name][quantity].append(column)
    for arm in found.values():
        if not (arm["events"] or arm["mean"]) and (pair := columns.small_and_capital_n(arm["n"])):
            arm["events"], arm["n"] = pair[:1], pair[1:]
    return {
        name: {quantity: arm[quantity][0] for quantity in quantities}
        for name, arm in found.items()
        if all(len(arm[quantity]) == 1 for quantity in quantities)
    }


def name_arms(columns: Columns, account: Account, sets: list[tuple[str, ...]]) -> None:
    """Give roles to the columns of two named arms that each hold one of these sets of figures."""
    told = set()
    for quantities in sets:
        arms = arms_in(columns, quantities)
        if len(arms) < 2 or not (names := _treated_and_control(columns, arms, quantities[0])):
            continue
        treated, control, is_known = names
        for side, name in (("1", treated), ("2", control)):
            for quantity, column in arms[name].items():
                role, parsed = quantity + side, quantity_of_arm(columns.name(column))
                if role not in columns.named:
                    columns.candidates[role] = [column]
                    shared = list(arms[name].values()).count(column) > 1
                    qualifier = parsed[2] if parsed and not shared else ""
                    columns.meanings[column] = Meaning(role, qualifier=qualifier)
        if not is_known and (treated, control) not in told:
            told.add((treated, control))
            account.warnings.append(
                f"nothing says which arm is the control: {' '.join(treated)!r} is taken as treated "
                f"and {' '.join(control)!r} as control, and the reverse would change every sign; "
                f"say which is which with {_flags(quantities[0])}"
            )


def _flags(quantity: str) -> str:
    return f"--{quantity}1-column and --{quantity}2-column"


def _treated_and_control(
    columns: Columns, arms: dict[Name, Arm], lead: str
) -> tuple[Name, Name, bool] | None:
    """The two arms in order, and whether more than their position says so."""
    owners = {arm[lead]: name for name, arm in arms.items()}
    flagged = [columns.named.get(lead + side) for side in "12"]
    if any(column is not None and column not in owners for column in flagged):
        return None
    treated, control = (None if column is None else owners[column] for column in flagged)
    rest = [name for name in arms if name not in (treated, control)]
    if treated and control:
        return treated, control, True
    shown = listed(repr(" ".join(name)) for name in arms)
    if len(arms) > 2:
        raise InputError(
            f"the table has {len(arms)} groups, {shown}; networks and multi-arm trials are not "
            f"supported, so choose two with {_flags(lead)}"
        )
    if treated or control:
        return treated or rest[0], control or rest[0], True
    first, second = rest
    if differ_in_time(first, second):
        raise InputError(
            f"{shown} look like two times, not two arms, and paired data are not supported: give "
            f"each study's change and its standard error, or, if they are separate groups, name "
            f"them with {_flags(lead)}"
        )
    leans = [_lean_to_treated(first, second), _lean_to_treated(second, first)]
    return (second, first, True) if leans[1] > leans[0] else (first, second, leans[0] > leans[1])


def _lean_to_treated(name: Name, other: Name) -> int:
    own = [word for word in name if word not in other]
    # A lone letter or digit tells in 'Group C', but not in 'Vitamin C'.
    if own and all(len(word) == 1 for word in own):
        own = list(name)
    # 'Usual care' is the control of 'Exercise plus usual care'.
    if is_control(own or name):
        return -1
    return int(is_treated(own))
