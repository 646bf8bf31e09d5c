"""The unit of work: some replicates of one scenario, through every estimator."""

import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import jax
import jaxlib
import numpy as np
from numpy.typing import ArrayLike

from jaxcopas import __version__
from jaxcopas.data.batch import Batch
from jaxcopas.data.errors import InputError
from jaxcopas.simulation.capture import own_warnings
from jaxcopas.simulation.design import Design
from jaxcopas.simulation.drawing import replicate_data
from jaxcopas.simulation.scenarios import Scenario
from jaxcopas.simulation.scoring import BOOKKEEPING, NUMBERS, STATISTICS, Columns, told

# The studies in a data set, where a generator's scenario does not say.
_UNSTATED_SIZE = 512


class Chunk(NamedTuple):
    """Replicates start, ..., stop − 1 of a scenario."""

    scenario: int
    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start


class ChunkResult(NamedTuple):
    """A chunk's rows, the warnings given meanwhile, and the versions that computed them."""

    columns: Columns
    messages: list[str]
    versions: dict[str, str]


def default_chunk_size(scenario: Scenario, backend: str) -> int:
    """Seconds of work on a CPU; enough to fill an accelerator."""
    studies, most = (2**19, 4096) if backend == "cpu" else (2**23, 65536)
    sizes = (scenario.truth(key) for key in ("N0", "k"))
    size = next((size for size in sizes if size >= 1), _UNSTATED_SIZE)
    return int(min(max(studies / size, 1), most))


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


def _data_checksums(data: Batch) -> np.ndarray:
    rows = np.arange(len(data))
    columns = list(data.flat(rows))
    if data.moderator_names:
        columns.append(data.flat_moderators(rows))
    if data.clustered:
        columns.append(data.flat_clusters(rows))
    studies, ends = np.column_stack(columns), np.cumsum(data.sizes).tolist()
    return np.array([zlib.crc32(studies[a:b].tobytes()) for a, b in pairwise([0, *ends])], np.int64)


def _results(design: Design, scenario: Scenario, chunk: Chunk) -> Columns:
    indices = np.arange(chunk.start, chunk.stop)
    source = design.generator or design.model
    knows = [getattr(estimator, "knows", None) for estimator in design.estimators]
    data = replicate_data(design.seed, scenario, indices, design.samplers, source, any(knows))
    answers = [
        estimator(told(data, facts), scenario, design.scoring) | {"estimator": estimator.name}
        for estimator, facts in zip(design.estimators, knows, strict=True)
    ]
    statistics = (f"{name}_{end}" for name in design.scoring.intervals for end in STATISTICS)
    others = (name for answer in answers for name in answer if name not in BOOKKEEPING)
    # Every column, with its type and the value that it has where an estimator gives none.
    blank: dict[str, ArrayLike] = {
        "scenario": np.int32(chunk.scenario),
        "replicate": indices,
        "estimator": np.array("", object),
        "n": data.sizes,
        "data_checksum": _data_checksums(data),
        "status": np.int8(0),
        "error": np.array("", object),
        "boundary": False,
        "no_selection": False,
        **dict.fromkeys((*NUMBERS, *statistics, *others), np.nan),
    }
    parts = [blank | answer for answer in answers]
    return {
        name: np.concatenate(
            [np.broadcast_to(np.asarray(p[name], np.asarray(kind).dtype), len(data)) for p in parts]
        )
        for name, kind in blank.items()
    }


def run_chunk(design: Design, scenario: Scenario, chunk: Chunk, version: str) -> ChunkResult:
    """One row for each replicate and estimator, and any warnings, for the caller to pass on."""
    if version != __version__:
        raise InputError(f"a worker has jaxcopas {__version__}, but this study runs on {version}")
    with own_warnings() as caught:
        columns = _results(design, scenario, chunk)
    messages = list(caught)
    failures = np.flatnonzero(columns["error"] != "")[:1]
    messages += [
        f"estimator {columns['estimator'][i]!r} raised {columns['error'][i]}" for i in failures
    ]
    versions = {"jaxcopas": __version__, "jax": jax.__version__, "jaxlib": jaxlib.__version__}
    return ChunkResult(columns, messages, versions)
