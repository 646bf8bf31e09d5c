"""Compile the programs that will be needed later while the present one compiles or runs."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from jaxcopas.runtime.programs import threads


@contextmanager
def rehearsing(works: Iterable[Callable[[], object]]) -> Iterator[None]:
    """If there are cores to spare, run each of `works` meanwhile for the programs that it leaves.

    Their results and errors are dropped, as the real calls give those again. They must not warn.
    """
    with ThreadPoolExecutor(max(threads() - 1, 1)) as pool:
        for work in works if threads() > 1 else ():
            pool.submit(work)
        try:
            yield
        except BaseException:
            # After an error or Ctrl-C, only the work that has begun is waited for.
            pool.shutdown(cancel_futures=True)
            raise
