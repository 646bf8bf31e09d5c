"""Feed any number of maximisations to the compiled search, a block at a time."""

from dataclasses import dataclass

import jax
import numpy as np

from jaxcopas.data.batch import DataSets, pieces
from jaxcopas.estimate.options import Options
from jaxcopas.estimate.problem import Effort, Peak, Problem, Region
from jaxcopas.estimate.programs import layout, search_program
from jaxcopas.model.parameters import Parameters

NOTHING = np.full(len(Parameters._fields), np.nan)
CURVE = slice(2, 4)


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
        held, warm = (np.broadcast_to(a, (len(rows), len(NOTHING))) for a in (held, warm))
        efforts = np.broadcast_to(effort, len(rows))
        results = None if every_peak and len(rows) else blank_peaks(len(rows))
        for width, places in self.data.groups(rows):
            block, lanes = layout(width, jax.default_backend())
            program = search_program(self.options.curve is not None, lanes)
            for at in pieces(places, block):
                problems = self._problems(rows[at], held[at], warm[at], efforts[at], width, block)
                with jax.enable_x64(True):
                    peaks, best = jax.tree.map(np.asarray, program(problems))
                if results is None:
                    results = blank_peaks(len(rows), peaks.loglik.shape[1])
                used = np.arange(len(at))
                put(results, at, take(peaks, used if every_peak else (used, best[used])))
        assert results is not None
        # Solver variables round what they hold, and what they leave on a bound.
        limit = self.options.region.max_rho[rows].reshape(-1, *[1] * every_peak)
        rho = results.parameters[..., Parameters._fields.index("rho")]
        np.copyto(rho, np.copysign(limit, rho), where=np.abs(rho) > limit - 1e-14)
        return results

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
