"""Give `vmap` the program that runs a block of problems, in place of a vmapped loop."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxcopas.runtime.cache import announced

Problems = TypeVar("Problems")
Shared = TypeVar("Shared")
Results = TypeVar("Results")


def _in_blocks(work: Callable[[Problems], Results], problems: Problems, most: int) -> Results:
    """`work` on equal blocks of at most this size. The last is filled with copies."""
    count = len(jax.tree.leaves(problems)[0])
    if count <= most:
        return work(problems)
    blocks = -(-count // most)
    rows = jnp.minimum(jnp.arange(blocks * -(-count // blocks)), count - 1).reshape(blocks, -1)
    results = lax.map(work, jax.tree.map(lambda a: a[rows], problems))
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], results)


def for_one_problem(
    work: Callable[[Problems, Shared], Results], block_size: Callable[[int], int]
) -> Callable[[Problems, Shared], Results]:
    """``work(block, shared)`` as a function of one problem, whose `vmap` is `work` again.

    The axes of nested maps are merged into one. `block_size` says how many of so many problems
    should run together. The result cannot be differentiated.
    """
    # To map a loop, JAX applies the rule below several times. With jit they share one trace.
    traced_once = jax.jit(work)

    @custom_vmap
    def many(problems: Problems, shared: Shared) -> Results:
        most = block_size(len(jax.tree.leaves(problems)[0]))
        with announced("Compiling the search for these shapes..."):
            return _in_blocks(lambda block: traced_once(block, shared), problems, most)

    @many.def_vmap
    def merged(
        size: int, mapped: list[object], problems: Problems, shared: Shared
    ) -> tuple[Results, object]:
        def with_axis(is_mapped: bool, a: jax.Array) -> jax.Array:
            return a if is_mapped else jnp.broadcast_to(a, (size, *a.shape))

        problems = jax.tree.map(with_axis, mapped[0], problems)
        if any(jax.tree.leaves(mapped[1])):
            each = problems, jax.tree.map(with_axis, mapped[1], shared)
            results = lax.map(lambda pair: many(*pair), each)
        else:
            results = many(jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), problems), shared)
            results = jax.tree.map(lambda a: a.reshape(size, -1, *a.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    def one(problem: Problems, shared: Shared) -> Results:
        block = jax.tree.map(lambda a: jnp.asarray(a)[None], problem)
        return jax.tree.map(lambda a: a[0], many(*lax.stop_gradient((block, shared))))

    return one
