"""Warnings and refusals go to standard error as one plain message each."""

import atexit
import gc
import logging
import warnings
from functools import partial

import click

from jaxcopas.data.errors import CopasWarning, InputError, printable


def say(message: str) -> None:
    click.echo("\n".join(map(printable, message.split("\n"))), err=True)


class _FirstNotice(logging.Handler):
    """Says once that the wait is compilation."""

    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())
        self.setLevel(logging.CRITICAL)


class Commands(click.Group):
    """Runs each command with its warnings and refusals as plain messages, not tracebacks."""

    def invoke(self, ctx: click.Context) -> object:
        log, notice = logging.getLogger("jaxcopas"), _FirstNotice()
        log.setLevel(logging.INFO)
        log.addHandler(notice)
        ctx.call_on_close(lambda: log.removeHandler(notice))
        # Collect garbage less often: importing and tracing make millions of objects to search.
        ctx.call_on_close(partial(gc.set_threshold, *gc.get_threshold()))
        gc.set_threshold(100_000)
        # Python would search them all again on its way out, for memory that is freed anyway.
        atexit.register(gc.freeze)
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
