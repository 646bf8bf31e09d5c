"""Compiled programs, and the shapes they are compiled for."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache, lru_cache, partial
from typing import Generic, NamedTuple, TypeVar, cast

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.sharding import Mesh, PartitionSpec
from jax.stages import Wrapped

from jaxcopas.data.errors import InputError
from jaxcopas.runtime import device
from jaxcopas.runtime.cache import Program
from jaxcopas.runtime.device import ONE_KERNEL, has_wide_blocks
from jaxcopas.runtime.guards import own_settings, uninterrupted
from jaxcopas.runtime.identity import Changeable, arrays_in, with_arrays_in

Results = TypeVar("Results")

_programs_lock = threading.Lock()
# Measured on the search with JAX 0.10: these halve its compilation and speed it up by a third.
_CPU_OPTIONS: dict[str, bool | int | str] = {
    "xla_cpu_use_fusion_emitters": False,
    # The second pass would split kernels among threads, which `in_sequence` rules out.
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 1,
    # A library call for each of our small matrix products costs more than the product.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# From JAX 0.11, a loop that keeps many sums is vectorised only if XLA may regroup arithmetic.
# Division, the elementary functions and tests for NaN and infinity keep their exact meaning, but
# 0 * x and x - x become 0 whatever x is. So traced code must not pass on a NaN by either.
_REGROUPING: dict[str, bool | int | str] = {
    "xla_cpu_fast_math_honor_nans": True,
    "xla_cpu_fast_math_honor_infs": True,
    "xla_cpu_fast_math_honor_division": True,
    "xla_cpu_fast_math_honor_functions": True,
    "xla_cpu_enable_fast_math": True,
}


class Layout(NamedTuple):
    """`block` problems go into one call of a program, which advances `lanes` runs together."""

    block: int
    lanes: int


def layout(
    width: int, backend: str, problems: int = 1, devices: int = 1, light: bool = False
) -> Layout:
    """A CPU wants its lanes to fit in cache; an accelerator wants as many as memory allows.

    `light` problems take so little work that the cost of a call counts, so a call gets more.
    """
    if backend == "cpu":
        block = min(max(32768 // width, 1), 256)
        return Layout(2 * block if light else block, min(max(3072 // width, 1), 32))
    # Each block size is compiled separately, so there are few: 64, 256, 1024 and so on. The largest
    # within a device's share of the problems keeps padding under half, and every device busy.
    widest, block = max(2**21 // width, 1), 64
    while 4 * block <= problems / devices:
        block *= 4
    return Layout(min(block, widest), min(16 * block, widest))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads() -> int:
    """How many blocks are worked on at once. On a CPU each is too small to spread over cores."""
    if setting := os.environ.get("JAXCOPAS_THREADS"):
        if not setting.isdecimal() or int(setting) < 1:
            raise InputError(f"JAXCOPAS_THREADS must be a whole number from 1, not {setting!r}")
        return int(setting)
    if len(device.devices()) > 1:
        return 1
    if has_wide_blocks():
        # One thread prepares the next block while the other's is on the device.
        return 2
    # With one thread a core, the core would idle whenever that thread waits for Python's lock.
    return 2 * _cores() if _cores() > 1 else 1


@cache
def _compiler_has(*options: tuple[str, bool | int | str]) -> bool:
    """XLA's options come and go between releases, and it refuses one that it does not know."""
    try:
        with own_settings(), uninterrupted():
            jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def fuses_loops() -> bool:
    """Whether `as_one_kernel` pays, as it does before JAX 0.11."""
    return not has_wide_blocks() and jax.__version_info__ < (0, 11)


def _may_regroup() -> bool:
    """Never with only some of the options, as the last alone would let XLA assume away NaN."""
    if device.platform() != "cpu" or jax.__version_info__ < (0, 11):
        return False
    return _compiler_has(*_REGROUPING.items())


def sums_in_one_pass(has_user_code: bool) -> bool:
    """Whether many sums should share one loop. A user's arithmetic is never regrouped for it."""
    return has_wide_blocks() or fuses_loops() or (not has_user_code and _may_regroup())


def as_one_kernel(work: Callable[[], Results]) -> Results:
    """Compile `work()` to one piece of machine code.

    On a CPU, XLA runs a loop by dispatching each operation of its body in turn, which costs more
    than our small operations do. Only tiny loops does it compile whole, and the marks ask it to
    treat this call as one of those. Not every operation can be compiled so: never use this on a
    user's code, nor within a user's program.
    """

    @jax.jit
    def unmarked_inside() -> Results:
        # The marks are for this one call. Setting them to None keeps them off its operations.
        with set_xla_metadata(**dict.fromkeys(ONE_KERNEL)):
            return work()

    with set_xla_metadata(**ONE_KERNEL):
        return unmarked_inside()


def compiler_options() -> dict[str, bool | int | str]:
    """Those of ours that this release of XLA has, for this device. None of them regroups."""
    # XLA splits a program into pieces to compile in parallel. More than one a core only adds work.
    wanted = _CPU_OPTIONS | {"xla_cpu_parallel_codegen_split_count": min(_cores(), 32)}
    return dict(filter(_compiler_has, wanted.items())) if device.platform() == "cpu" else {}


def jitted(
    function: Callable[..., Results], optimise: bool = True, regroup: bool = False
) -> Wrapped:
    """`jax.jit`, with `compiler_options`."""
    options = compiler_options() | (_REGROUPING if regroup and _may_regroup() else {})
    if not optimise and "xla_backend_optimization_level" in options:
        options["xla_backend_optimization_level"] = 0
    return jax.jit(function, compiler_options=options)


class Traced(NamedTuple, Generic[Results]):
    """``function(settings, problems, shared)``, where `settings` is hashable and not traced.

    With `one_by_one` it takes a single problem, and is mapped over a block. The cache on disk
    tells programs apart by `repr(settings)` and by `fingerprint`, which must cover any code in the
    settings. If it is None, the program is not stored. `regroup` lets XLA reorder its arithmetic.
    """

    function: Callable[..., Results]
    settings: object
    one_by_one: bool = False
    fingerprint: str | None = ""
    regroup: bool = False


def _build(traced: Traced[Results], devices: int, optimise: bool = True) -> Wrapped:
    def checked(problems: object, shared: object) -> Results:
        for setting in jax.tree.leaves(traced.settings):
            if isinstance(setting, Changeable):
                setting.require_unchanged()
        if not arrays_in(traced.settings):
            return traced.function(traced.settings, problems, shared)
        # `run_blocks` has taken them out of the settings, so that one program serves any values.
        arrays, shared = cast("tuple[list[jax.Array], object]", shared)
        return traced.function(with_arrays_in(traced.settings, arrays), problems, shared)

    function: Callable[..., Results] = checked
    function.__name__ = traced.function.__name__
    if traced.one_by_one:
        function = jax.vmap(function, in_axes=(0, None))
    if devices > 1:
        mesh = Mesh(np.array(device.devices()[:devices]), ("block",))
        split = PartitionSpec("block")
        function = jax.shard_map(
            function, mesh=mesh, in_specs=(split, PartitionSpec()), out_specs=split, check_vma=False
        )
    return jitted(function, optimise, traced.regroup)


@cache
def _keep_freed_memory() -> None:
    """Free one large array, untouched, after which glibc keeps up to twice that for reuse.

    Otherwise it returns a program's few megabytes of working memory to the system after each call,
    and faulting them in again can take longer than the call's own work.
    """
    np.empty(31 << 20, np.uint8)


def program(traced: Traced[Results], devices: int = 1) -> Program[Results]:
    """The compiled function of (problems, shared). Threads that ask together get the same one."""
    with _programs_lock:
        return _program(traced, devices, device.devices()[0])


@lru_cache(maxsize=64)
def _program(traced: Traced[Results], devices: int, first: jax.Device) -> Program[Results]:
    _keep_freed_memory()
    function, label = traced.function, None
    # A program from the disk runs on JAX's first device alone.
    if traced.fingerprint is not None and devices == 1 and first == jax.local_devices()[0]:
        kind = traced.settings, traced.one_by_one, traced.fingerprint, traced.regroup
        label = f"{function.__module__}.{function.__qualname__} {kind}"
    return Program(partial(_build, traced, devices), label)


@contextmanager
def precompile(works: Iterable[Callable[[], object]]) -> Iterator[None]:
    """If there are cores to spare, run each of `works` meanwhile for the programs that it leaves.

    Their results and errors are dropped, as the real calls give those again. They must not warn.
    """
    with device.thread_pool(max(threads() - 1, 1)) as pool:
        for work in works if threads() > 1 else ():
            pool.submit(work)
        try:
            yield
        except BaseException:
            # After an error or Ctrl-C, only the work that has begun is waited for.
            pool.shutdown(cancel_futures=True)
            raise
