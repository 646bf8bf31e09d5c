"""Feed any number of maximisations to the compiled search, a block at a time."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcopas.data.batch import DataSets, pieces
from jaxcopas.inference import kernels
from jaxcopas.inference.options import Options
from jaxcopas.models import BUILT_IN
from jaxcopas.runtime.blocks import filled, run_blocks
from jaxcopas.runtime.programs import Traced, fuses_loops, layout
from jaxcopas.search.climbs import search
from jaxcopas.search.problem import Effort, Peak, Problem, Recipe, Region

Kernel = Callable[..., Any]

NOTHING = np.array(np.nan)
CURVE = slice(2, 4)
# Data sets whose profiles are in memory together.
_SLAB = 4096


def blank_peaks(options: Options, *shape: int) -> Peak:
    """Results for data sets that were never fitted."""
    missing = [np.full(shape, np.nan) for _ in range(2)]
    flags = [np.zeros(shape, kind) for kind in (np.int16, bool, np.int32)]
    return Peak(np.full((*shape, len(options.names)), np.nan), *missing, *flags)


def take(peaks: Peak, index: object) -> Peak:
    return Peak(*(field[index] for field in peaks))


def put(peaks: Peak, index: object, values: Peak) -> None:
    for field, value in zip(peaks, values, strict=True):
        field[index] = value


class _Asked(NamedTuple):
    """The fields of a `Problem` that a caller chooses, each for all rows or one a row."""

    held: Any = NOTHING
    warm: Any = NOTHING
    effort: Any = Effort.WARM
    slack: Any = 0.0
    enough: Any = np.inf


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
        slack: np.ndarray | float = 0.0,
        enough: np.ndarray | float = np.inf,
    ) -> Peak:
        """Maximise ℓ for each of `rows`, which may repeat, with the parameters `held`.

        With `every_peak` the results have a second axis, one entry a start. They include the
        peaks within `slack` of the highest. A result above `enough` need not be the highest.
        """
        results, asked = None, _Asked(held, warm, effort, slack, enough)
        for at, peaks in self._run(search, rows, asked, wanted=itemgetter(0 if every_peak else 1)):
            if results is None:
                results = blank_peaks(self.options, len(rows), *peaks.loglik.shape[1:])
            put(results, at, peaks)
        assert results is not None, "there must be rows to fit"
        if not self.options.general_model:
            # Solver variables round what they hold, and what they leave on a bound.
            limit = self.options.region.max_rho[rows].reshape(-1, *[1] * every_peak)
            rho = results.parameters[..., self.options.names.index("rho")]
            np.copyto(rho, np.copysign(limit, rho), where=np.abs(rho) > limit - 1e-14)
        return results

    def each(
        self, kernel: Kernel, rows: np.ndarray, parameters: np.ndarray, detail: Any = None
    ) -> Iterator[tuple[np.ndarray, Any]]:
        """Apply one of `kernels` to each of `rows`, yielding positions in `rows` and results."""
        return self._run(kernel, rows, _Asked(warm=parameters), detail)

    def _run(
        self,
        function: Kernel,
        rows: np.ndarray,
        asked: _Asked,
        detail: Any = None,
        wanted: Callable[[Any], Any] = lambda results: results,
    ) -> Iterator[tuple[np.ndarray, Any]]:
        options = self.options
        by_row = [np.broadcast_to(a, (len(rows), len(options.names))) for a in asked[:2]]
        by_row += [np.broadcast_to(a, len(rows)) for a in asked[2:]]
        formula, model = options.penalty and options.penalty.formula, options.general_model
        built_in = not formula and type(options.model) in BUILT_IN.values()

        def problems(width: int, at: np.ndarray, size: int) -> Problem:
            block = filled(self._problems(rows[at], _Asked(*(a[at] for a in by_row)), width), size)
            block.effort[len(at) :] = Effort.SKIP
            return block

        backend, devices = jax.default_backend(), jax.local_device_count()
        fixed_curve = options.curve is not None
        for width, places in self.data.groups(rows):
            block, lanes = layout(width, backend, len(places), devices, fixed_curve)
            lanes = max(lanes // model.work, 1) if model else lanes
            if function is search:
                fused = built_in and fuses_loops()
                recipe = Recipe(fixed_curve, lanes, options.solver, formula, None, model, fused)
            else:
                # Kernels cannot skip a block's filler, and only one reads the curve as held.
                block = min(block, lanes, 1024)
                as_held = fixed_curve and function is kernels.influence
                recipe = Recipe(as_held, 1, None, formula, detail, model)
            keep = built_in and options.solver is None
            traced = Traced(function, recipe, one_by_one=function is not search, keep=keep)
            yield from run_blocks(
                traced, places, block, partial(problems, width), options.penalty, wanted
            )

    def _problems(self, rows: np.ndarray, asked: _Asked, width: int) -> Problem:
        held, warm, effort, slack, enough = asked
        if self.options.curve is not None:
            held[:, CURVE] = self.options.curve[rows]
        region = Region(*(bound[rows] for bound in self.options.region))
        conditional = np.full(len(rows), self.options.method == "conditional")
        moderators = self.data.moderator_block(rows, width) if self.options.slopes else None
        return Problem(
            *self.data.block(rows, width), held, warm, region, conditional,
            effort.astype(np.int32), moderators, slack, enough,
        )  # fmt: skip


@dataclass(frozen=True, eq=False)
class Fitted:
    """Some of an engine's data sets, with the maximum and status of each."""

    engine: Engine
    rows: np.ndarray
    peak: Peak
    status: np.ndarray

    def estimate(self, name: str) -> np.ndarray:
        return self.peak.parameters[:, self.engine.options.names.index(name)]

    def subset(self, at: np.ndarray) -> "Fitted":
        return Fitted(self.engine, self.rows[at], take(self.peak, at), self.status[at])

    @property
    def other_engine(self) -> Engine:
        """For conditional fits, which maximise ℓ*, if these are full ones; and the reverse."""
        method = "conditional" if self.engine.options.method == "full" else "full"
        return Engine(self.engine.data, replace(self.engine.options, method=method))

    @cached_property
    def by_other_likelihood(self) -> "Fitted":
        engine = self.other_engine
        peak = blank_peaks(engine.options, len(self.rows))
        for at in self.slabs():
            put(peak, at, engine.maximise(self.rows[at], warm=self.peak.parameters[at]))
        return Fitted(engine, self.rows, peak, self.status)

    def slabs(self) -> list[np.ndarray]:
        """The positions of the data sets that have estimates, in pieces."""
        return pieces(np.flatnonzero(np.isfinite(self.peak.loglik)), _SLAB)

    def each(self, kernel: Kernel, detail: Any = None) -> Iterator[tuple[np.ndarray, Any]]:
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
