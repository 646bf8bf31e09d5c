"""Warnings and refusals go to standard error as one plain message each."""

import warnings
from typing import Any

import click

from jaxcopas.data.errors import CopasWarning, InputError, printable


def say(message: str) -> None:
    click.echo("\n".join(map(printable, message.split("\n"))), err=True)


class Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("always", CopasWarning)
            warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise
            except (InputError, OSError) as error:
                say(f"Error: {error}")
                ctx.exit(1)
