"""Compiled programs, and the shapes they are compiled for."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax

from jaxcopas.estimate.problem import Recipe

# Measured on the search: these halve its compilation and speed it up by a third.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 1,
}


class Layout(NamedTuple):
    """Problems in one call, and climbs advanced together."""

    block: int
    lanes: int


def layout(width: int, backend: str) -> Layout:
    """A CPU wants its lanes to fit in cache; an accelerator wants as many as memory allows."""
    if backend == "cpu":
        return Layout(min(max(32768 // width, 1), 256), min(max(3072 // width, 1), 32))
    wide = max(2**21 // width, 1)
    return Layout(wide, wide)


@lru_cache(maxsize=64)
def program(name: str, recipe: Recipe) -> Callable[..., Any]:
    """The search, or one of `kernels` over a block, as a function of (problems, penalty)."""
    from jaxcopas.estimate import kernels, search

    if name == "search":
        function: Callable[..., Any] = partial(search.search, recipe)
    else:
        function = jax.vmap(partial(getattr(kernels, name), recipe), in_axes=(0, None))
    options = _CPU_OPTIONS if jax.default_backend() == "cpu" else None
    return jax.jit(function, compiler_options=options)
