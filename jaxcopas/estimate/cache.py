"""Compiled programs kept on disk, so that a later process neither traces nor compiles them.

JAX's own cache would still trace, which costs more than a fit, and is a global setting. An entry's
name covers all that its machine code depends on, and a checksum guards its contents. Whatever
goes wrong here, the program is simply compiled again.
"""

import hashlib
import logging
import os
import pickle
import platform
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
from jax.experimental import serialize_executable

from jaxcopas.data.files import write_atomically

_log = logging.getLogger("jaxcopas")
_stderr_lock = threading.Lock()
_MOST_ENTRIES = 200
_DIGEST_BYTES = 32


def _directory() -> Path | None:
    """The cache, unless it is switched off or another user could put code in it."""
    setting = os.environ.get("JAXCOPAS_CACHE")
    if setting == "":
        return None
    try:
        usual = {"darwin": "Library/Caches", "win32": "AppData/Local"}.get(sys.platform, ".cache")
        folder = Path(
            setting or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / usual, "jaxcopas")
        )
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    if sys.platform != "win32" and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        return None
    return folder


@cache
def _environment() -> bytes:
    digest = hashlib.sha256()
    for part in ("solve", "model", "estimate"):
        for path in sorted((Path(__file__).parents[1] / part).glob("*.py")):
            digest.update(path.read_bytes())
    processor = [platform.machine()]
    try:
        # A home directory may be shared by machines with different instruction sets.
        lines = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        processor += [line for line in lines if line.startswith(("flags", "Features", "model"))]
    except OSError:
        processor.append(platform.node())
    versions = sys.version, jax.__version__, jaxlib.version.__version__
    digest.update(repr((versions, processor, os.environ.get("XLA_FLAGS"))).encode())
    return digest.digest()


@contextmanager
def _without_false_alarm() -> Iterator[None]:
    """Drop XLA's claim that its own tuning flags ("+prefer-no-gather") are missing instructions.

    It is written straight to the descriptor. Everything else written meanwhile is passed on.
    """
    with _stderr_lock, tempfile.TemporaryFile() as held:
        saved = os.dup(2)
        try:
            os.dup2(held.fileno(), 2)
            yield
        finally:
            os.dup2(saved, 2)
            os.close(saved)
            held.seek(0)
            os.write(2, b"".join(line for line in held if b"machine feature +prefer-" not in line))


def _load(path: Path) -> Any:
    try:
        contents = path.read_bytes()
        checksum, body = contents[:_DIGEST_BYTES], contents[_DIGEST_BYTES:]
        if checksum != hashlib.sha256(path.name.encode() + body).digest():
            return None
        devices, (code, inputs, outputs) = jax.local_devices()[:1], pickle.loads(body)
        with _without_false_alarm():
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, execution_devices=devices
            )
    except Exception:
        return None


def _store(path: Path, compiled: Any) -> None:
    with suppress(Exception):
        body = pickle.dumps(serialize_executable.serialize(compiled))
        write_atomically(path, hashlib.sha256(path.name.encode() + body).digest() + body)
        entries = sorted(path.parent.glob("*.program"), key=os.path.getmtime)
        for oldest in entries[:-_MOST_ENTRIES]:
            oldest.unlink()


class Program:
    """A jitted function, built only if some shape of its arguments has to be compiled.

    `label` tells it from every other program in the package; without one it is not kept on disk.
    """

    def __init__(self, build: Callable[[], Any], label: str | None) -> None:
        self.jitted, self._label = cache(build), label
        self._compiled: dict[Any, Any] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        signature = structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        with self._lock:
            if signature not in self._compiled:
                self._compiled[signature] = self._compile(signature, arguments)
        return self._compiled[signature](*arguments)

    def _compile(self, signature: Any, arguments: tuple[Any, ...]) -> Any:
        folder = _directory() if self._label and jax.default_backend() == "cpu" else None
        name = hashlib.sha256(_environment() + repr((self._label, signature)).encode()).hexdigest()
        path = folder and folder / f"{name[:40]}.program"
        if path and (compiled := _load(path)):
            return compiled
        _log.info(
            "Compiling for data of this size" + ", which later runs will skip" * bool(path) + "..."
        )
        lowered = self.jitted().lower(*arguments)
        compiled = lowered.compile()
        # A library routine that the program calls might not be loaded in a later process.
        if path and "custom_call" not in lowered.as_text():
            _store(path, compiled)
        return compiled
