"""Collect each thread's own warnings.

Python has one set of warning filters and hooks for all threads, so threads that each used
`catch_warnings` would take and undo each other's. Here they share one, which the first
thread to arrive opens and the last to leave closes.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TextIO

from jaxcopas.data.errors import CopasWarning, warn

_lock, _shared = threading.Lock(), ExitStack()
_collectors: dict[int, list[dict[str, None]]] = {}


def _route_by_thread() -> None:
    _shared.enter_context(warnings.catch_warnings())
    warnings.simplefilter("always", CopasWarning)
    # By default Python shows a line's warning once, so only one thread would collect it.
    warnings.simplefilter("always", append=True)
    usual = warnings.showwarning

    def route(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        if collectors := _collectors.get(threading.get_ident()):
            collectors[-1][str(message)] = None
        else:
            usual(message, category, filename, lineno, file, line)

    warnings.showwarning = route


@contextmanager
def collected_warnings() -> Iterator[dict[str, None]]:
    """The distinct messages of this thread's warnings, in order, instead of their display."""
    thread = threading.get_ident()
    messages: dict[str, None] = {}
    with _lock:
        if not _collectors:
            _route_by_thread()
        _collectors.setdefault(thread, []).append(messages)
    try:
        yield messages
    finally:
        with _lock:
            _collectors[thread].pop()
            if not _collectors[thread]:
                del _collectors[thread]
            if not _collectors:
                _shared.close()


@contextmanager
def without_warnings(*beginnings: str) -> Iterator[None]:
    """Drop this thread's warnings whose messages start with any of `beginnings`."""
    with collected_warnings() as messages:
        yield
    for message in messages:
        if not message.startswith(beginnings):
            warn(message)
