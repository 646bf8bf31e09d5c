"""Numbers as a reader wants them."""

import math


def shown(value: float | None, scale: float = 1.0) -> str:
    """A number to about a thousandth of `scale`, or a dash if it is missing."""
    if value is None or math.isnan(value):
        return "-"
    if not (1e-4 <= scale < 1e7 and abs(value) < 1e9):
        return f"{value:.4g}"
    decimals = max(2 - math.floor(math.log10(scale * 0.999)), 0)
    return f"{value:z.{decimals}f}"
