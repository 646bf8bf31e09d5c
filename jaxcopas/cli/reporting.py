"""`jaxcopas report`: the whole analysis as one HTML page."""

import shlex
from pathlib import Path
from typing import cast

import click
from click.core import ParameterSource

import jaxcopas as jc
from jaxcopas.cli.flags import (
    RegionFlags,
    calibration_flag,
    draws_flag,
    level_flag,
    model_flags,
    model_with_flags,
    region_flags,
    sampling_flag,
    seed_flag,
    total_flags,
    total_with_flags,
)
from jaxcopas.cli.messages import say
from jaxcopas.cli.reading import read_with_flags, reading_flags
from jaxcopas.data.errors import InputError

_PATHS = ("file", "output", "save")


class _Settings(RegionFlags):
    title: str
    level: float
    calibration: str
    sampling: str
    average: bool
    draws: int
    influence: bool
    replicates: int | None
    seed: int


def _command(ctx: click.Context) -> str:
    """The command as it was given, but without the folders, which are no business of a reader."""
    words = ["jaxcopas", "report"]
    for flag in ctx.command.params:
        name = str(flag.name)
        if ctx.get_parameter_source(name) is not ParameterSource.COMMANDLINE:
            continue
        value = Path(ctx.params[name]).name or "." if name in _PATHS else ctx.params[name]
        if isinstance(flag, click.Argument):
            words.append(value)
        elif isinstance(value, bool):
            words.append((flag.opts if value else flag.secondary_opts)[0])
        else:
            if isinstance(value, dict):
                value = tuple(f"{key}={entry}" for key, entry in value.items())
            for each in value if flag.multiple and isinstance(value, tuple) else [value]:
                words += [
                    flag.opts[0],
                    ",".join(map(str, each)) if isinstance(each, tuple) else str(each),
                ]
    return shlex.join(words)


@click.command(context_settings={"show_default": True})
@click.argument("file")
@click.option("-o", "--output", required=True, metavar="OUT.html", help="The page to write.")
@click.option("--title", default="Publication-bias analysis", help="The page's heading.")
@click.option("--save", metavar="DIR", help="Also write the figures, and the tables as CSV, here.")
@click.option(
    "--format",
    "formats",
    multiple=True,
    type=click.Choice(["svg", "pdf", "png"]),
    help="For the saved figures; may repeat. [default: all three]",
)
@reading_flags
@total_flags
@level_flag
@calibration_flag
@model_flags
@sampling_flag
@region_flags
@click.option("--average/--no-average", default=True, help="Include the average over mechanisms.")
@draws_flag
@click.option("--influence", is_flag=True, help="List the studies that move the average most.")
@click.option(
    "--replicates",
    type=click.IntRange(1),
    help="Bootstrap data sets. [default: 199, or 999 if those leave the test in doubt]",
)
@seed_flag
@click.pass_context
def report(
    ctx: click.Context,
    file: str,
    output: str,
    formats: tuple[str, ...],
    save: str | None,
    **options: object,
) -> None:
    """Write a complete publication-bias analysis of FILE as one HTML page."""
    if formats and save is None:
        raise click.UsageError("--format is for saved figures; name their folder with --save")
    total = total_with_flags(options)
    studies = read_with_flags(file, options)

    from jaxcopas.report.csv_tables import TABLES
    from jaxcopas.report.saving import FIGURE_FORMATS

    tables = [] if save is None else [Path(save, name) for name in TABLES]
    for path in (Path(output), *tables):
        if path.exists() and path.samefile(file):
            raise InputError(f"{path} is the input file; the report would overwrite it")
    jc.write_report(
        studies,
        output,
        N=total,
        model=model_with_flags(options),
        save=save,
        formats=formats or FIGURE_FORMATS,
        command=_command(ctx),
        **cast(_Settings, options),
    )
    say(f"Wrote {output}" + ("" if save is None else f", and its figures and tables in {save}"))
