"""`jaxcopas report`."""

from pathlib import Path
from typing import Any

import click

from jaxcopas.cli.flags import bootstrap_flags, calibration_flag, level_flag, region_flags
from jaxcopas.cli.messages import say
from jaxcopas.cli.reading import read_with_flags, reading_flags
from jaxcopas.data.errors import InputError


@click.command(context_settings={"show_default": True})
@click.argument("file")
@click.option("-o", "--output", required=True, metavar="OUT.html", help="The page to write.")
@click.option("--title", default="Publication-bias analysis", help="The page's heading.")
@reading_flags
@level_flag
@calibration_flag
@region_flags
@bootstrap_flags
def report(file: str, output: str, **options: Any) -> None:
    """Write a complete publication-bias analysis of FILE as one HTML page."""
    studies = read_with_flags(file, options)
    if Path(output).exists() and Path(output).samefile(file):
        raise InputError(f"{output} is the input file; the report would overwrite it")

    from jaxcopas.report.page import write_report

    write_report(studies, output, **options)
    say(f"Wrote {output}")
