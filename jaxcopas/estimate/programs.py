"""Compiled programs, and the shapes they are compiled for."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax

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
def search_program(fixed_curve: bool, lanes: int) -> Callable[..., Any]:
    from jaxcopas.estimate.search import search

    options = _CPU_OPTIONS if jax.default_backend() == "cpu" else None
    return jax.jit(partial(search, fixed_curve=fixed_curve, lanes=lanes), compiler_options=options)
