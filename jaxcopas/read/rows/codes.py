"""Numbers such as -999 that may stand for a missing value."""

from collections.abc import Mapping, Sequence

from jaxcopas.data.marks import is_blatant, looks_like_code
from jaxcopas.read.headings.qualifiers import quantity_of


def suspected_codes(studies: Sequence[Mapping[str, float]]) -> list[tuple[int, str]]:
    """The study and role of each value that looks like a code and is out of place in its column."""
    suspects = []
    ordinary: dict[str, tuple[float, float]] = {}
    for index, values in enumerate(studies):
        for role, value in values.items():
            if looks_like_code(value):
                suspects.append((index, role))
            else:
                low, high = ordinary.get(quantity_of(role), (value, value))
                ordinary[quantity_of(role)] = min(low, value), max(high, value)

    def is_out_of_place(index: int, role: str) -> bool:
        value, quantity = studies[index][role], quantity_of(role)
        low, high = ordinary.get(quantity, (value, value))
        largest = max(-low, high)
        alike = {quantity_of(other) for other, x in studies[index].items() if x == value}
        if abs(value) >= 99 and len(alike) > 1:
            return True
        if is_blatant(value):
            return quantity in ("effect", "se", "variance") or not low <= value <= high
        if value < 0 < low and quantity == "mean":
            return low - value > high - low
        if abs(value) < 10 and quantity in ("events", "nonevents", "n", "lower", "upper"):
            return False
        return abs(value) > (3 if abs(value) > 10 else 5) * largest > 0 and value != -1

    return [suspect for suspect in suspects if is_out_of_place(*suspect)]
