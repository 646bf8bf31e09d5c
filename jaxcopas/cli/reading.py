"""Commands that only read studies."""

import click

from jaxcopas.data.bundled import EXAMPLES, example_path


@click.command()
@click.argument("name", type=click.Choice(EXAMPLES), metavar="NAME")
def example(name: str) -> None:
    """Print a bundled data set as CSV, such as hackshaw1998."""
    click.echo(example_path(name).read_text(encoding="utf-8"), nl=False)
