"""Run a design here or on a Dask cluster, resuming whatever is already done."""

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import jax
from tqdm import tqdm

from jaxcopas import __version__
from jaxcopas.data.checks import whole_number
from jaxcopas.data.errors import InputError, warn
from jaxcopas.study.chunks import Chunk, default_chunk_size, missing_chunks, run_chunk
from jaxcopas.study.design import Design, parse_design
from jaxcopas.study.results import Study
from jaxcopas.study.resuming import check_unchanged
from jaxcopas.study.storage import Store

_MOST_WARNINGS = 5


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a scheduler needs Dask: install jaxcopas with its dask extra") from None
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach the Dask scheduler at {address}: {error}") from None


def _on_cluster(client: Any, design: Design, chunks: Iterator[Chunk]) -> Any:
    """Workers send their results back, so only this process needs the disk."""
    from distributed import as_completed

    # With every scenario in each task, what is sent would grow as their square.
    shared = replace(design, scenarios=[])
    pending: dict[Any, Chunk] = {}
    arrivals = as_completed(loop=client.loop)
    try:
        while True:
            # A few chunks ahead for each thread, as workers come and go.
            room = max(3 * sum(client.nthreads().values()), 16) - len(pending)
            for chunk in islice(chunks, max(room, 0)):
                future = client.submit(
                    partial(run_chunk, shared, design.scenarios[chunk.scenario]),
                    chunk,
                    __version__,
                    pure=False,
                )
                pending[future] = chunk
                arrivals.add(future)
            if not pending:
                return
            future = next(arrivals)
            yield pending.pop(future), future.result()
    finally:
        if client.status == "running":
            client.cancel(list(pending))


def _here(design: Design, chunks: Iterator[Chunk]) -> Any:
    for chunk in chunks:
        yield chunk, run_chunk(design, design.scenarios[chunk.scenario], chunk, __version__)


def _backend(client: Any) -> str:
    """Of whatever does the work. A CPU's small chunks suit a mixed cluster, or one yet to start."""
    if client is None:
        return jax.default_backend()
    backends = set(client.run(jax.default_backend, on_error="ignore").values())
    return backends.pop() if len(backends) == 1 else "cpu"


def run_study(
    design: Mapping[str, Any] | str | os.PathLike[str],
    directory: str | os.PathLike[str],
    *,
    client: Any = None,
    chunk_size: int | None = None,
    progress: bool = True,
) -> Study:
    """Run a simulation study, or resume it, and return its results.

    Parameters
    ----------
    design
        A TOML file, or a dictionary with the same keys; see docs/simulation.md.
    directory
        Where the results go. It must not hold another design, or results that this design no
        longer gives. The same design with more replicates extends it.
    client
        A Dask `Client`, or a scheduler's address. By default the work is done here.
    chunk_size
        Replicates in each stored file. It changes no result.
    """
    store = Store(directory)
    plan = parse_design(design, store.calibration())
    size = chunk_size is not None and whole_number(chunk_size, "chunk_size")
    with ExitStack() as stack:
        if isinstance(client, str):
            client = stack.enter_context(closing(_connect(client)))
        backend = _backend(client)
        sizes = [size or default_chunk_size(scenario, backend) for scenario in plan.scenarios]
        stack.enter_context(store.running(plan.record()))
        done = store.sound_chunks()
        compute = _here if client is None else partial(_on_cluster, client)
        check_unchanged(plan, store, done, compute)
        store.extend(plan.replicates)
        finished = stack.enter_context(closing(compute(plan, missing_chunks(plan, done, sizes))))
        bar = tqdm(
            total=plan.replicates * len(plan.scenarios),
            initial=sum(chunk.stop - chunk.start for chunk in done),
            unit=" data sets",
            disable=not progress,
        )
        caveats: dict[str, Chunk] = {}
        with bar:
            for chunk, (columns, messages) in finished:
                store.write(chunk, columns)
                bar.update(chunk.stop - chunk.start)
                caveats |= dict.fromkeys(messages, chunk)
    for message, chunk in islice(caveats.items(), _MOST_WARNINGS):
        warn(f"scenario {chunk.scenario}, replicates {chunk.start}–{chunk.stop - 1}: {message}")
    if len(caveats) > _MOST_WARNINGS:
        warn(f"and {len(caveats) - _MOST_WARNINGS} more warnings from other chunks")
    return Study(directory)
