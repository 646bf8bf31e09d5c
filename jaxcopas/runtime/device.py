"""The kind of device that programs are laid out for, and where their kernels end."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar, TypeVarTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import xla_metadata

# With these marks, XLA compiles a call to one piece of machine code for a CPU.
ONE_KERNEL = {"xla_cpu_small_call": "true", "inlineable": "false"}


def devices() -> list[jax.Device]:
    """Those that do the work: all of this process's, unless `jax.default_device` names one."""
    chosen = jax.default_device.value
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def lies_elsewhere(array: object) -> bool:
    """Whether it is on a mesh, or on another device than the first of ours."""
    return isinstance(array, Array) and array.devices() != {devices()[0]}


def platform() -> str:
    """Their kind, such as "cpu" or "gpu"."""
    return devices()[0].platform


def backend() -> str:
    """Their kind, unless JAXCOPAS_LAYOUT=gpu asks for a GPU's programs on another device."""
    return "gpu" if os.environ.get("JAXCOPAS_LAYOUT") == "gpu" else platform()


def thread_pool(count: int) -> ThreadPoolExecutor:
    """Threads that use this one's devices. JAX keeps `default_device` for each thread apart."""
    chosen = jax.default_device.value
    return ThreadPoolExecutor(count, initializer=lambda: jax.default_device(chosen).__enter__())


def has_wide_blocks() -> bool:
    """An accelerator wants its memory filled with work, and a CPU only its cache."""
    return backend() != "cpu"


def on_accelerator() -> bool:
    """There, each turn of a loop launches kernels, and an open-ended one makes the host wait.

    To show what its layout gains, JAXCOPAS_LAYOUT=cpu gives it a CPU's loops, in its own blocks.
    """
    return has_wide_blocks() and os.environ.get("JAXCOPAS_LAYOUT") != "cpu"


Tree = TypeVar("Tree")


def cpu_barrier(values: Tree) -> Tree:
    """The same arrays, which a CPU computes once. XLA would compute them again for each use.

    A GPU would rather do that than launch another kernel. JAX 0.10 takes no notice.
    """
    return values if on_accelerator() else jax.tree.map(lax.optimization_barrier, values)


def own_kernel(values: Tree) -> Tree:
    """The same arrays, which a GPU writes out before it goes on.

    Its compiler takes many minutes over a kernel that both computes and sums long formulas.
    """
    return lax.optimization_barrier(values) if on_accelerator() else values


def packing(like: Tree) -> tuple[Callable[[Tree], object], Callable[..., Tree]]:
    """To a GPU's one matrix from arrays like these, whose last axis is the lanes, and back.

    One kernel writes that matrix, where each shape of array would need its own.
    """
    if not on_accelerator():
        return (lambda values: values), (lambda values: values)
    leaves, structure = jax.tree.flatten(like)
    lanes = leaves[0].shape[-1]
    ends = np.cumsum([leaf.size // lanes for leaf in leaves])

    def pack(values: Tree) -> Array:
        rows = [leaf.reshape(-1, lanes) for leaf in jax.tree.leaves(values)]
        return lax.optimization_barrier(jnp.concatenate(rows))

    def unpack(matrix: Array) -> Tree:
        parts = zip(jnp.split(matrix, ends[:-1]), leaves, strict=True)
        return jax.tree.unflatten(structure, [a.reshape(b.shape).astype(b.dtype) for a, b in parts])

    return pack, unpack


def packed(values: Tree) -> Tree:
    """The same arrays, by way of `packing`."""
    pack, unpack = packing(values)
    return unpack(pack(values))


Args = TypeVarTuple("Args")
Results = TypeVar("Results")


def chains_kernels() -> bool:
    """Whether `in_sequence` works. Before JAX 0.12.1 its marks mean more: see `as_one_kernel`."""
    return not has_wide_blocks() and jax.__version_info__ >= (0, 12, 1)


def in_sequence(body: Callable[[*Args], Results]) -> Callable[[*Args], Results]:
    """The body of a loop, whose kernels a CPU then runs one after another on one thread.

    Otherwise XLA hands them out among threads, which costs more than kernels this small do. It
    ignores such marks on the loop itself, if the process has several cores.
    """
    if not chains_kernels():
        return body
    return xla_metadata.xla_metadata_call(body, **ONE_KERNEL)  # type: ignore[attr-defined]


def by_tiles(
    function: Callable[[*Args], Results], count: Array, tile: int, *arguments: *Args
) -> Results:
    """Apply `function` to `tile` rows at a time, until `count` are done. Later tiles give 0."""
    size, mapped = len(jax.tree.leaves(arguments)[0]), jax.jit(function)
    if tile >= size:
        return mapped(*arguments)

    def part(index: Array | int) -> tuple[*Args]:
        return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, index * tile, tile), arguments)

    def fill(index: Array, results: Results) -> Results:
        def put(whole: Array, piece: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(whole, piece, index * tile, 0)

        return jax.tree.map(put, results, mapped(*part(index)))

    shapes = jax.eval_shape(mapped, *part(0))
    blank = jax.tree.map(lambda s: jnp.zeros((size, *s.shape[1:]), s.dtype), shapes)
    return lax.fori_loop(0, -(-count // tile), in_sequence(fill), blank)


def map_first(
    function: Callable[[*Args], Results], count: Array, tile: int, *arguments: *Args
) -> Results:
    """`by_tiles` for a function of one row."""
    return by_tiles(jax.vmap(function), count, tile, *arguments)
