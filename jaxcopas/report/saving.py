"""Figures and files for both pages: images, embedded or saved, and the HTML templates."""

import base64
import io
import threading
from collections.abc import Iterable, Iterator, Mapping, MutableMapping
from contextlib import contextmanager
from pathlib import Path
from typing import cast

import jinja2
import matplotlib
from matplotlib.figure import Figure

from jaxcopas.data.errors import warn
from jaxcopas.data.output import write_atomically
from jaxcopas.display.layout import printable

FIGURE_FORMATS: tuple[str, ...] = ("svg", "pdf", "png")
_METADATA = {"svg": {"Date": None, "Creator": None}, "pdf": {"CreationDate": None}}
_SAVING = threading.Lock()


@contextmanager
def _settings(changes: dict[str, str | int]) -> Iterator[None]:
    """matplotlib has these only as global settings, so one thread at a time changes them.

    Its `rc_context` would put back every setting, and undo what another thread set meanwhile.
    """
    settings = cast(MutableMapping[str, object], matplotlib.rcParams)
    with _SAVING:
        before = {name: settings[name] for name in changes}
        try:
            settings.update(changes)
            yield
        finally:
            settings.update(before)


def image(figure: Figure, kind: str, outlines: bool = True) -> bytes:
    """The same bytes every time. Without `outlines`, an SVG leaves its text to the viewer."""
    contents = io.BytesIO()
    needs: dict[str, dict[str, str | int]] = {
        # Journals refuse matplotlib's default Type 3 fonts.
        "pdf": {"pdf.fonttype": 42},
        "svg": {"svg.hashsalt": "jaxcopas", "svg.fonttype": "path" if outlines else "none"},
    }
    with _settings(needs.get(kind, {})):
        figure.savefig(contents, format=kind, dpi=300, metadata=_METADATA.get(kind))
    return contents.getvalue()


def write_files(folder: Path, files: Mapping[str, bytes], family: Iterable[str]) -> None:
    """Warn of any other file that matches a pattern of `family`: it would pass for one of these."""
    for name, contents in files.items():
        write_atomically(folder / name, contents)
    present = {path.name for pattern in family for path in folder.glob(pattern)}
    if older := sorted(present - files.keys()):
        warn(
            f"{folder} also holds {', '.join(older)}, which this run did not write and which may "
            "show another analysis"
        )


def embedded(figure: Figure) -> str:
    """The figure as the `src` of an image."""
    contents = image(figure, "svg", outlines=False)
    return "data:image/svg+xml;base64," + base64.b64encode(contents).decode()


def templates() -> jinja2.Environment:
    """They escape markup and control characters in whatever they show."""
    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
