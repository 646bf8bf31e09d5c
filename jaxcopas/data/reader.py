"""Read studies from a CSV file with the columns yi and sei."""

import csv
from pathlib import Path

from jaxcopas.data.errors import InputError
from jaxcopas.data.studies import Studies, checked_studies


def read_studies(path: str | Path) -> Studies:
    try:
        with open(path, newline="", encoding="utf-8-sig") as file:
            rows = list(csv.DictReader(file))
    except (OSError, UnicodeError, csv.Error) as error:
        raise InputError(f"cannot read {path}: {error}") from None
    if not rows or not {"yi", "sei"} <= rows[0].keys():
        raise InputError(f"{path} needs a header with the columns yi and sei, and rows below it")
    labels = [row.get("study") or str(number) for number, row in enumerate(rows, 1)]
    values = []
    for label, row in zip(labels, rows, strict=True):
        if None in row:
            raise InputError(f"study {label!r} has more cells than the header")
        try:
            values.append((float(row["yi"]), float(row["sei"])))
        except (TypeError, ValueError):
            raise InputError(f"yi or sei of study {label!r} is not a number") from None
    return checked_studies([y for y, _ in values], [se for _, se in values], labels)
