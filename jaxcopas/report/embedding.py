"""What the pages share: their templates, and figures that need no file."""

import base64
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from jaxcopas.display.layout import printable
from jaxcopas.report.saving import image


def embedded(figure: Figure) -> str:
    """The figure as the `src` of an image."""
    contents = image(figure, "svg", outlines=False)
    return "data:image/svg+xml;base64," + base64.b64encode(contents).decode()


def templates() -> jinja2.Environment:
    """Those of this folder. They escape markup and control characters in whatever they show."""
    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
