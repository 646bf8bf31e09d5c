"""What the plots share."""

import io
from typing import Any

from matplotlib.figure import Figure

from jaxcopas.data.errors import printable
from jaxcopas.data.studies import Studies
from jaxcopas.display.numbers import axis_name

# Okabe and Ito's colours, which stay distinct with colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
CORRECTED, UNCORRECTED, THIRD = PALETTE[:3]
MOST_LABELS = 200
SYMBOLS = {
    "theta": "θ",
    "tau": "τ",
    "rho": "ρ",
    "N": "N",
    "alpha": "α",
    "gamma1": "γ1",
    "gamma2": "γ2",
}


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Jupyter shows a plain figure only once pyplot has been set up."""
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def literal(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return printable(text).replace("$", r"\$")


def new_figure(width: float, height: float, columns: int = 1, **grid: Any) -> tuple[Figure, Any]:
    """A figure outside pyplot, so that nothing global is touched, and its axes."""
    figure = _Figure(figsize=(width, height), layout="constrained")
    axes = figure.subplots(ncols=columns, **grid)
    for each in figure.axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def effect_label(studies: Studies) -> str:
    name = axis_name(studies)
    return name[0].upper() + name[1:]


def study_axis(axes: Any, studies: Studies) -> None:
    """Studies from the top down, by name unless there are too many."""
    if len(studies) <= MOST_LABELS:
        names = [label if len(label) <= 40 else label[:39] + "…" for label in studies.labels]
        axes.set_yticks(range(1, len(studies) + 1), map(literal, names), fontsize=8)
    else:
        axes.set_ylabel("Study")
    axes.set_ylim(len(studies) + 0.8, 0.2)


def study_height(studies: Studies) -> float:
    """Inches enough for a row a study."""
    return 1.2 + 0.17 * len(studies) if len(studies) <= MOST_LABELS else 9.0
