"""Compiled programs kept on disk, so that a later process neither traces nor compiles them.

JAX's own cache would still trace, which costs more than a fit, and is a global setting. An entry's
name covers all that its machine code depends on, and a checksum guards its contents. Whatever
goes wrong with an entry, in loading or in running it, the program is simply compiled again.
"""

import hashlib
import logging
import os
import pickle
import platform
import secrets
import sys
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

import jax
import jaxlib.version
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered, Wrapped

from jaxcopas.data.output import write_atomically
from jaxcopas.runtime.device import backend
from jaxcopas.runtime.guards import own_settings, uninterrupted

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


Results = TypeVar("Results")

_log_level_lock = threading.Lock()
_tracing_lock = threading.RLock()
_MOST_ENTRIES = 200
_DIGEST_BYTES = 32
_PACKAGE = Path(__file__).parents[1]


def _directory() -> Path | None:
    """The cache, unless it is switched off or another user could put code in it."""
    setting = os.environ.get("JAXCOPAS_CACHE")
    if setting == "":
        return None
    try:
        usual = {"darwin": "Library/Caches", "win32": "AppData/Local"}.get(sys.platform, ".cache")
        folder = Path(
            setting or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / usual, "jaxcopas")
        ).expanduser()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    if sys.platform != "win32" and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        return None
    return folder


@cache
def _environment() -> bytes | None:
    """A hash of what every program depends on: our source, the libraries and the processor."""
    digest, sources = hashlib.sha256(), sorted(_PACKAGE.rglob("*.py"))
    if not sources:
        return None
    for path in sources:
        digest.update(path.read_bytes())
    processor = [platform.machine()]
    try:
        # A home directory may be shared by machines with different instruction sets.
        lines = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        processor += [line for line in lines if line.startswith(("flags", "Features", "model"))]
    except OSError:
        processor.append(platform.node())
    versions = sys.version, jax.__version__, jaxlib.version.__version__, np.__version__
    digest.update(repr((versions, processor, os.environ.get("XLA_FLAGS"), backend())).encode())
    return digest.digest()


@contextmanager
def _without_false_alarm() -> Iterator[None]:
    """Silence XLA, which in JAX 0.10 logs its tuning hints as instructions the processor lacks."""
    if jax.__version_info__ >= (0, 11):
        yield
        return
    from jaxlib.utils import absl_set_min_log_level

    # XLA's level cannot be read, so it is put back from the two settings that decide it.
    level = os.environ.get("TF_CPP_MIN_LOG_LEVEL", "")
    with _log_level_lock:
        absl_set_min_log_level(3)
        try:
            yield
        finally:
            absl_set_min_log_level(int(level) if level.isdecimal() else 0)
            if (chosen := jax.config.values["jax_logging_level"]) not in (None, "NOTSET"):
                jax.config.update("jax_logging_level", chosen)


def _checksum(path: Path, body: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + body).digest()


def _load(path: Path) -> Compiled | None:
    try:
        contents = path.read_bytes()
        checksum, body = contents[:_DIGEST_BYTES], contents[_DIGEST_BYTES:]
        if checksum != _checksum(path, body):
            return None
        devices, (code, inputs, outputs) = jax.local_devices()[:1], pickle.loads(body)
        with _without_false_alarm():
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, execution_devices=devices
            )
    except Exception:
        return None


def _store(path: Path, compiled: Compiled) -> None:
    with suppress(Exception):
        body = pickle.dumps(serialize_executable.serialize(compiled))
        write_atomically(path, _checksum(path, body) + body)
        entries = sorted(path.parent.glob("*.program"), key=os.path.getmtime)
        for oldest in entries[:-_MOST_ENTRIES]:
            oldest.unlink()


def _compiled_whole(lowered: Lowered) -> Compiled:
    """Compile afresh: a program loaded from JAX's own cache serialises without its machine code."""
    if jax.config.values["jax_compilation_cache_dir"]:
        # Compiler options are part of JAX's cache key, so a random value forces a miss. This option
        # is for GPUs, and changes nothing on a CPU.
        unseen = secrets.token_hex(8)
        with suppress(jax.errors.JaxRuntimeError):
            return lowered.compile({"xla_gpu_pgle_profile_file_or_directory_path": unseen})
    return lowered.compile()


class _Executable(NamedTuple):
    run: Compiled
    from_disk: bool


class Program(Generic[Results]):
    """A jitted function, built only if some shape of its arguments has to be compiled.

    `label` tells it from every other program in the package; without one it is not kept on disk.
    """

    def __init__(self, build: Callable[[], Wrapped], label: str | None) -> None:
        self.jitted, self._label = cache(build), label
        self._executables: dict[Hashable, _Executable] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: object) -> Results:
        with own_settings():
            executable = self._executable(arguments)
            try:
                return jax.block_until_ready(executable.run(*arguments))
            except Exception:
                if not executable.from_disk:
                    raise
            return self._executable(arguments, failed=executable).run(*arguments)

    def _executable(
        self, arguments: tuple[object, ...], failed: _Executable | None = None
    ) -> _Executable:
        leaves, structure = jax.tree.flatten(arguments)
        signature = structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        with self._lock:
            # True if there is no executable yet (both are None), or if the one that failed is still
            # here because no other thread has replaced it.
            if self._executables.get(signature) is failed:
                path = self._path(signature)
                loaded = _load(path) if path and not failed else None
                run = loaded or self._compile(arguments, path)
                self._executables[signature] = _Executable(run, from_disk=bool(loaded))
            return self._executables[signature]

    def _path(self, signature: Hashable) -> Path | None:
        environment = _environment() if self._label and jax.default_backend() == "cpu" else None
        if environment is None:
            return None
        name = hashlib.sha256(environment + repr((self._label, signature)).encode()).hexdigest()
        folder = _directory()
        return folder and folder / f"{name[:40]}.program"

    def _compile(self, arguments: tuple[object, ...], path: Path | None) -> Compiled:
        path = path if path and os.access(path.parent, os.W_OK) else None
        later = ", which later runs will skip" if path else ""
        with announced(f"Compiling for data of this size{later}..."):
            # Tracing holds Python's lock. In turn, one program compiles while the next is traced.
            with _tracing_lock:
                lowered = self.jitted().lower(*arguments)
            return self._compiled(lowered, path)

    def _compiled(self, lowered: Lowered, path: Path | None) -> Compiled:
        with uninterrupted():
            # A custom call runs a library routine, such as LAPACK's, that a later process might not
            # have loaded. So a program with one is not stored.
            if not path or "custom_call" in lowered.as_text():
                return lowered.compile()
            compiled = _compiled_whole(lowered)
            _store(path, compiled)
            return compiled
