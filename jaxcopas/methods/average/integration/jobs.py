"""Cut proposals into jobs, and feed those to the program of their mechanisms."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxcopas.data.errors import InputError
from jaxcopas.methods.average.density.patterns import JOB_POINTS, PAGE_JOBS, Pattern, page
from jaxcopas.methods.average.density.posterior import Jobs, Proposals, Values, traced, unstacked
from jaxcopas.methods.average.density.records import as_matrix, first_rows
from jaxcopas.methods.average.integration.counts import log_chance, log_chance_at_random
from jaxcopas.methods.average.integration.pack import Pack
from jaxcopas.methods.average.mechanisms import Mechanism
from jaxcopas.runtime.blocks import run_blocks
from jaxcopas.solve import device

# Mechanisms with fewer parameters are padded to this many, so that most averages share programs.
_LEAST_OWN = 4


def block_and_tile(backend: str) -> tuple[int, int]:
    """Jobs in one call, and those worked on together: a CPU wants them to fit in cache.

    A block's results are copied from the device whole, padding included, so it is only a few tiles.
    """
    return (2048, 16) if backend == "cpu" else (1 << 13, 1 << 11)


def runs(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths that lie end to end: each entry's run, and its place in that."""
    owner = np.repeat(np.arange(len(lengths)), lengths)
    return owner, np.arange(len(owner)) - (lengths.cumsum() - lengths)[owner]


def chosen(proposals: Proposals[np.ndarray], which: np.ndarray) -> Proposals[np.ndarray]:
    return Proposals(*(field.take(which, axis=0) for field in proposals))


class Posteriors:
    """Those of a pack's data sets under each mechanism, whose `sizes` are padded to `width`."""

    def __init__(self, pack: Pack, mechanisms: Sequence[Mechanism]) -> None:
        self.pack, self.mechanisms = pack, tuple(mechanisms)
        shared = pack.sets.centre.shape[1] + 1
        self.sizes = np.array([shared + mechanism.prior.size for mechanism in mechanisms])
        self.width = max(int(self.sizes.max()), shared + _LEAST_OWN)
        self._block, self._tile = block_and_tile(device.backend())
        self._traced = traced(self.mechanisms, self._tile)
        self.selects = np.array([mechanism.model.selects for mechanism in mechanisms])
        self._has_user_code = np.array([mechanism.model.has_user_code for mechanism in mechanisms])

    def at(
        self, pattern: Pattern, proposals: Proposals[np.ndarray], lengths: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Values[np.ndarray]]]:
        """The values of the pattern's first `lengths` jobs for each proposal, a block at a time.

        With each block come its jobs' places among all of them. A job may come more than once.
        """
        (owner, part), tile = runs(lengths), self._tile
        pages, part = np.divmod(part, PAGE_JOBS)
        kinds = pages * len(self.mechanisms) + proposals.mechanism[owner]
        order, counts = np.argsort(kinds.astype(np.uint16), kind="stable"), np.bincount(kinds)
        # Each kind's last job is repeated to fill its last tile.
        kind, place = runs(-(-counts // tile) * tile)
        order = order[(counts.cumsum() - counts)[kind] + np.minimum(place, counts[kind] - 1)]

        matrix = as_matrix(proposals)

        def jobs(places: np.ndarray, size: int) -> Jobs[np.ndarray]:
            parts = np.full(size, -1)
            parts[: len(places)] = part[places]
            return parts, first_rows(matrix, owner[places], size)

        most = int(lengths.max())
        sizes, columns = tuple(self.sizes.tolist()), self.pack.sets.centre.shape[1]
        for number, on_page in enumerate(np.split(order, np.bincount(pages[order]).cumsum()[:-1])):
            shared = self.pack.table, page(pattern, sizes, self.width, number, most)
            for places, found in run_blocks(self._traced, on_page, self._block, jobs, shared):
                mine, values = owner[places], unstacked(found, columns)
                yield places, self._finished(values, proposals.mechanism[mine], proposals.row[mine])

    def log_density(
        self, pattern: Pattern, proposals: Proposals[np.ndarray], length: int
    ) -> np.ndarray:
        """One row a proposal, with `length` jobs' points."""
        count = len(proposals.row)
        found = np.empty((count * length, JOB_POINTS))
        for places, values in self.at(pattern, proposals, np.full(count, length)):
            found[places] = values.log_density
        return found.reshape(count, -1)

    def _finished(
        self, values: Values[np.ndarray], mechanism: np.ndarray, row: np.ndarray
    ) -> Values[np.ndarray]:
        """Checked, and with what a known number of studies adds to the density."""
        if (theirs := self._has_user_code[mechanism]).any():
            undefined = mechanism[theirs & np.isnan(values.log_density).any(axis=1)]
            if len(undefined):
                name = self.mechanisms[undefined[0]].model.mechanism
                raise InputError(
                    f"{name} must give a chance from 0 to 1 for every study and all parameters "
                    "within its bounds, over which the average integrates"
                )
        if (counts := self.pack.counts) is None:
            return values
        selects, of_count = self.selects[mechanism], np.empty_like(values.log_density)
        moments = values.missing[selects], values.missing_variance[selects]
        of_count[selects] = log_chance(counts.of_rows(row[selects]), *moments)
        of_count[~selects] = log_chance_at_random(counts.of_rows(row[~selects]))
        power = self.pack.sets.power[row, None]
        return values._replace(log_density=values.log_density + power * of_count)
