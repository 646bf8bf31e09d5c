"""Commands that only read studies, and the flags of every command that reads a file."""

import csv
import io

import click

from jaxcopas.cli.flags import together
from jaxcopas.cli.messages import say
from jaxcopas.data.errors import FEWEST_STUDIES
from jaxcopas.data.labels import spreadsheet_safe
from jaxcopas.data.studies import Studies
from jaxcopas.read.bundled import EXAMPLES, example_path
from jaxcopas.read.measures import MEASURES
from jaxcopas.read.reader import read_requested
from jaxcopas.read.request import DECIMAL_MARKS, ROLES, SCALES, Request

_SETTINGS = (
    "measure",
    "outcome",
    "subgroup",
    "sheet",
    "scale",
    "ci_level",
    "decimal",
    "encoding",
    "moderators",
    "cluster",
)

reading_flags = together(
    click.option(
        "--measure",
        metavar="NAME",
        help=f"The effect to compute, or what ready estimates are: {', '.join(MEASURES)}.",
    ),
    click.option("--outcome", metavar="NAME", help="The outcome to read, by name or number."),
    click.option("--subgroup", metavar="NAME", help="Read only this subgroup."),
    click.option("--sheet", metavar="NAME", help="The workbook's sheet, by name or position."),
    click.option(
        "--scale", type=click.Choice(SCALES), help="Whether to take the estimates' logarithms."
    ),
    click.option("--ci-level", type=float, help="The level of the file's intervals, if not 0.95."),
    click.option("--decimal", type=click.Choice(DECIMAL_MARKS), help="The file's decimal mark."),
    click.option("--encoding", metavar="NAME", help="The file's encoding, such as cp1250."),
    click.option(
        "--moderator",
        "moderators",
        metavar="COLUMN",
        multiple=True,
        help="A column of numbers or categories that may explain the effects. Repeat for more.",
    ),
    click.option(
        "--cluster", metavar="COLUMN", help="A column that is equal for effects from one study."
    ),
    *(
        click.option(f"--{role}-column", metavar="NAME", help=f"Holds {meaning}.")
        for role, meaning in ROLES.items()
    ),
)


def read_with_flags(file: str, options: dict[str, object], fewest: int = FEWEST_STUDIES) -> Studies:
    """Read FILE as `reading_flags` say, removing them from `options`, and tell how it was read."""
    named = {role: options.pop(f"{role}_column", None) for role in ROLES}
    columns = {role: name for role, name in named.items() if name is not None}
    given = {name: options.pop(name) for name in _SETTINGS if name in options}
    # click has given each flag the type of its field.
    request = Request(columns=columns, **given)  # type: ignore[arg-type]
    studies = read_requested(file, request, fewest)
    for sentence in studies.reading:
        say(sentence)
    return studies


@click.command()
@click.argument("file")
@reading_flags
def read(file: str, **options: object) -> None:
    """Print the studies in FILE as they are understood, as CSV."""
    studies = read_with_flags(file, options, fewest=1)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    columns = [
        ("study", studies.labels),
        ("effect", studies.y.tolist()),
        ("se", studies.se.tolist()),
    ]
    if studies.moderators is not None:
        columns += [(name, studies.moderators.values(name)) for name in studies.moderators.columns]
    if studies.cluster is not None:
        columns.append(("cluster", (studies.cluster + 1).tolist()))
    for row in zip(*([name, *values] for name, values in columns), strict=True):
        writer.writerow(spreadsheet_safe(cell) if isinstance(cell, str) else cell for cell in row)
    # Bytes, so that a redirected file is UTF-8 whatever the console's code page.
    click.echo(text.getvalue().encode(), nl=False)


@click.command()
@click.argument("name", type=click.Choice(EXAMPLES), metavar="NAME")
def example(name: str) -> None:
    """Print a bundled data set as CSV, such as hackshaw1998."""
    click.echo(example_path(name).read_text(encoding="utf-8"), nl=False)
