"""The unit of work: some replicates of one scenario, through every estimator."""

import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxcopas import __version__
from jaxcopas.data.batch import DataSets
from jaxcopas.data.errors import InputError
from jaxcopas.likelihood.parameters import Parameters
from jaxcopas.study.capture import own_warnings
from jaxcopas.study.design import Design
from jaxcopas.study.estimators import Columns
from jaxcopas.study.scenarios import replicate_data

_STATISTICS = ("covered", "lower", "upper", "root", "wald")


class Chunk(NamedTuple):
    """Replicates start, ..., stop − 1 of a scenario."""

    scenario: int
    start: int
    stop: int


def default_chunk_size(N0: int, backend: str) -> int:
    """Seconds of work on a CPU; enough to fill an accelerator."""
    studies, most = (2**19, 4096) if backend == "cpu" else (2**23, 65536)
    return min(max(studies // N0, 1), most)


def missing_chunks(design: Design, done: Iterable[Chunk], sizes: list[int]) -> Iterator[Chunk]:
    """Cut what is not yet done into chunks, whatever size the finished ones had."""
    finished = defaultdict(list)
    for chunk in sorted(done):
        finished[chunk.scenario].append(chunk)
    for scenario, size in enumerate(sizes):
        position, end = 0, Chunk(scenario, design.replicates, design.replicates)
        for chunk in (*finished[scenario], end):
            for start in range(position, chunk.start, size):
                yield Chunk(scenario, start, min(start + size, chunk.start))
            position = chunk.stop


def _data_checksums(data: DataSets) -> np.ndarray:
    y, se = data.flat(np.arange(len(data)))
    studies, ends = np.column_stack([y, se]), np.cumsum(data.sizes)
    return np.array([zlib.crc32(part.tobytes()) for part in np.split(studies, ends[:-1])], np.int64)


def _results(design: Design, chunk: Chunk) -> Columns:
    scenario, indices = design.scenarios[chunk.scenario], np.arange(chunk.start, chunk.stop)
    data = replicate_data(
        design.seed, scenario, indices, design.samplers[scenario.se], design.generator
    )
    numbers = [*Parameters._fields, "loglik", "bias_p_value"]
    numbers += [f"{name}_{end}" for name in design.questions.intervals for end in _STATISTICS]
    blank: Columns = {
        "scenario": np.int32(chunk.scenario),
        "replicate": indices,
        "estimator": np.array("", object),
        "n": data.sizes,
        "data_checksum": _data_checksums(data),
        "status": np.int8(0),
        "error": np.array("", object),
        "boundary": False,
        "no_selection": False,
    } | dict.fromkeys(numbers, np.nan)
    parts = [
        blank | estimator(data, scenario, design.questions) | {"estimator": estimator.name}
        for estimator in design.estimators
    ]
    return {
        name: np.concatenate(
            [np.broadcast_to(np.asarray(p[name], np.asarray(kind).dtype), len(data)) for p in parts]
        )
        for name, kind in blank.items()
    }


def run_chunk(design: Design, chunk: Chunk, version: str) -> tuple[Columns, list[str]]:
    """One row for each replicate and estimator, and any warnings, for the caller to pass on."""
    if version != __version__:
        raise InputError(f"a worker has jaxcopas {__version__}, but this study runs on {version}")
    with own_warnings() as caught:
        columns = _results(design, chunk)
    messages = list(caught)
    failures = np.flatnonzero(columns["error"] != "")[:1]
    messages += [
        f"estimator {columns['estimator'][i]!r} raised {columns['error'][i]}" for i in failures
    ]
    return columns, messages
