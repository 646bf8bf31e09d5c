"""Feed any number of problems to a compiled program, a block at a time."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from jaxcopas.data.batch import pieces
from jaxcopas.runtime.programs import Traced, program, threads


def _in_order(work: Callable[[Any], Any], items: list[Any]) -> Iterator[Any]:
    """Map over threads, running only a little ahead of the caller."""
    count = min(threads(), len(items))
    if count == 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(count) as pool:
        ahead = deque(pool.submit(work, item) for item in items[: 2 * count])
        for item in items[2 * count :]:
            yield ahead.popleft().result()
            ahead.append(pool.submit(work, item))
        while ahead:
            yield ahead.popleft().result()


def filled(problems: Any, size: int) -> Any:
    """Arrays whose first axis is filled to `size` with copies of the last entry."""
    return jax.tree.map(
        lambda a: a if len(a) == size else a[np.minimum(np.arange(size), len(a) - 1)], problems
    )


def run_blocks(
    traced: Traced,
    places: np.ndarray,
    block: int,
    problems: Callable[[np.ndarray, int], Any],
    shared: Any = None,
    wanted: Callable[[Any], Any] = lambda results: results,
) -> Iterator[tuple[np.ndarray, Any]]:
    """Yield each piece of `places` with its results, in order.

    ``problems(piece, size)`` gives arrays whose first axis has that size, which `filled` ensures.
    Only the `wanted` part of the results leaves the device.
    """
    # A small batch stays on one device, where it needs no second program.
    devices = jax.local_device_count() if len(places) > block else 1
    compiled = program(traced, devices)

    def call(piece: np.ndarray) -> tuple[np.ndarray, Any]:
        results = jax.device_get(wanted(compiled(problems(piece, block * devices), shared)))
        return piece, jax.tree.map(itemgetter(slice(len(piece))), results)

    return _in_order(call, pieces(places, block * devices))
