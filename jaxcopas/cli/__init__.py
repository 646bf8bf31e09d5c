"""The command line: arguments in, report out. JAX is imported only by commands that fit."""

import click

from jaxcopas import __version__
from jaxcopas.cli.analysing import average, fit, report
from jaxcopas.cli.messages import Commands
from jaxcopas.cli.reading import example, read
from jaxcopas.cli.simulating import benchmark, paper_tables, simulate, study_page


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="jaxcopas")
def main() -> None:
    """Meta-analysis corrected for publication bias, by selection models."""


for command in (fit, average, read, report, example, simulate, study_page, benchmark, paper_tables):
    main.add_command(command)
