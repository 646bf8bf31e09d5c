"""One run at a time in a directory. The system frees the lock however the run ends."""

import errno
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxcopas.data.errors import InputError, warn


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextmanager
def only_run_in(directory: Path) -> Iterator[None]:
    # Appending, since Windows will not empty a file that another process has locked.
    with open(directory / ".lock", "a") as file:
        try:
            _lock(file.fileno())
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise InputError(f"another run is writing to {directory}") from None
            warn(f"{directory} cannot be locked ({error.strerror}), so start no second run in it")
        yield
