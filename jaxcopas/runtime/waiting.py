"""Say that a long wait is compilation."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_log = logging.getLogger("jaxcopas")
_PATIENCE_SECONDS = 1.5
_said = threading.Event()


def _say_once(message: str) -> None:
    if not _said.is_set():
        _said.set()
        _log.warning("jaxcopas: %s", message)


@contextmanager
def announced(message: str) -> Iterator[None]:
    """Log the message. Where INFO goes unseen, the first long wait of a process is a WARNING."""
    _log.info(message)
    timer = threading.Timer(_PATIENCE_SECONDS, _say_once, [message])
    if not _log.isEnabledFor(logging.INFO):
        timer.start()
    try:
        yield
    finally:
        timer.cancel()
