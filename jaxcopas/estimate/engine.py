"""Feed any number of maximisations to the compiled search, a block at a time."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from jaxcopas.data.batch import DataSets, pieces
from jaxcopas.estimate.options import Options
from jaxcopas.estimate.problem import Effort, Peak, Problem, Recipe, Region
from jaxcopas.estimate.programs import layout, program, threads
from jaxcopas.model.parameters import Parameters

NOTHING = np.full(len(Parameters._fields), np.nan)
CURVE = slice(2, 4)
# Data sets whose profiles are in memory together.
_SLAB = 4096


def blank_peaks(*shape: int) -> Peak:
    """Results for data sets that were never fitted."""
    missing = [np.full(shape, np.nan) for _ in range(2)]
    flags = [np.zeros(shape, kind) for kind in (np.int16, bool, np.int32)]
    return Peak(np.full((*shape, len(NOTHING)), np.nan), *missing, *flags)


def take(peaks: Peak, index: object) -> Peak:
    return Peak(*(field[index] for field in peaks))


def put(peaks: Peak, index: object, values: Peak) -> None:
    for field, value in zip(peaks, values, strict=True):
        field[index] = value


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


@dataclass(frozen=True, eq=False)
class Engine:
    """Data sets with their options."""

    data: DataSets
    options: Options

    def maximise(
        self,
        rows: np.ndarray,
        held: np.ndarray = NOTHING,
        warm: np.ndarray = NOTHING,
        effort: np.ndarray | int = Effort.ALL,
        every_peak: bool = False,
    ) -> Peak:
        """Maximise ℓ for each of `rows`, which may repeat, with the parameters `held`.

        With `every_peak` the results have a second axis, one entry a start.
        """
        results = None
        for at, (peaks, best) in self._run("search", rows, held, warm, effort):
            if results is None:
                results = blank_peaks(len(rows), *peaks.loglik.shape[1:] * every_peak)
            put(results, at, peaks if every_peak else take(peaks, (np.arange(len(at)), best)))
        assert results is not None, "there must be rows to fit"
        # Solver variables round what they hold, and what they leave on a bound.
        limit = self.options.region.max_rho[rows].reshape(-1, *[1] * every_peak)
        rho = results.parameters[..., Parameters._fields.index("rho")]
        np.copyto(rho, np.copysign(limit, rho), where=np.abs(rho) > limit - 1e-14)
        return results

    def each(
        self, kernel: str, rows: np.ndarray, parameters: np.ndarray, detail: Any = None
    ) -> Iterator[tuple[np.ndarray, Any]]:
        """Apply one of `kernels` to each of `rows`, yielding positions in `rows` and results."""
        return self._run(kernel, rows, NOTHING, parameters, Effort.WARM, detail)

    def _run(
        self,
        name: str,
        rows: np.ndarray,
        held: np.ndarray,
        warm: np.ndarray,
        effort: np.ndarray | int,
        detail: Any = None,
    ) -> Iterator[tuple[np.ndarray, Any]]:
        held, warm = (np.broadcast_to(a, (len(rows), len(NOTHING))) for a in (held, warm))
        efforts, options = np.broadcast_to(effort, len(rows)), self.options

        def call(recipe: Recipe, devices: int, width: int, size: int, at: np.ndarray) -> Any:
            problems = self._problems(rows[at], held[at], warm[at], efforts[at], width, size)
            with jax.enable_x64(True):
                formula = options.penalty and options.penalty.formula
                results = program(name, recipe, devices, formula)(problems, options.penalty)
            return at, jax.tree.map(itemgetter(slice(len(at))), jax.device_get(results))

        for width, places in self.data.groups(rows):
            block, lanes = layout(width, jax.default_backend(), len(places))
            if name == "search":
                recipe = Recipe(options.curve is not None, lanes, options.solver)
            else:
                # Kernels cannot skip a block's filler, and only one reads the curve as held.
                block = min(block, lanes, 1024)
                recipe = Recipe(options.curve is not None and name == "influence", 1, None, detail)
            # A small batch stays on one device, where it needs no second program.
            devices = jax.local_device_count() if len(places) > block else 1
            work = partial(call, recipe, devices, width, block * devices)
            yield from _in_order(work, pieces(places, block * devices))

    def _problems(
        self,
        rows: np.ndarray,
        held: np.ndarray,
        warm: np.ndarray,
        effort: np.ndarray,
        width: int,
        block: int,
    ) -> Problem:
        if self.options.curve is not None:
            held = held.copy()
            held[:, CURVE] = self.options.curve[rows]
        region = Region(*(bound[rows] for bound in self.options.region))
        conditional = np.full(len(rows), self.options.method == "conditional")
        y, se, mask = self.data.block(rows, width)
        problems = Problem(y, se, mask, held, warm, region, conditional, effort.astype(np.int32))
        if len(rows) == block:
            return problems
        # Fill the block with copies that are never climbed.
        source = np.minimum(np.arange(block), len(rows) - 1)
        problems = jax.tree.map(lambda a: a[source], problems)
        problems.effort[len(rows) :] = Effort.SKIP
        return problems


@dataclass(frozen=True, eq=False)
class Fitted:
    """Some of an engine's data sets, with the maximum and status of each."""

    engine: Engine
    rows: np.ndarray
    peak: Peak
    status: np.ndarray

    def subset(self, at: np.ndarray) -> "Fitted":
        return Fitted(self.engine, self.rows[at], take(self.peak, at), self.status[at])

    @cached_property
    def by_other_likelihood(self) -> "Fitted":
        """The conditional fits, which maximise ℓ*, if these are full ones; and the reverse."""
        method = "conditional" if self.engine.options.method == "full" else "full"
        engine = Engine(self.engine.data, replace(self.engine.options, method=method))
        peak = blank_peaks(len(self.rows))
        for at in self.slabs():
            put(peak, at, engine.maximise(self.rows[at], warm=self.peak.parameters[at]))
        return Fitted(engine, self.rows, peak, self.status)

    def slabs(self) -> list[np.ndarray]:
        """The positions of the data sets that have estimates, in pieces."""
        return pieces(np.flatnonzero(np.isfinite(self.peak.loglik)), _SLAB)

    def each(self, kernel: str, detail: Any = None) -> Iterator[tuple[np.ndarray, Any]]:
        """Apply one of `kernels` at each estimate, yielding positions and results."""
        for slab in self.slabs():
            estimates = self.peak.parameters[slab]
            for at, results in self.engine.each(kernel, self.rows[slab], estimates, detail):
                yield slab[at], results

    def by_study(self, blocks: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """Blocks with one value a study, laid out as the caller gave the studies; NaN between."""
        data = self.engine.data
        slots = data.slots(self.rows)
        values = np.full(slots.shape, np.nan)
        for at, block in blocks:
            present = np.arange(block.shape[1]) < data.sizes[self.rows[at], None]
            row, column = np.nonzero(slots[at])
            values[at[row], column] = block[present]
        return values
