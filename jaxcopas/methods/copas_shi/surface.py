"""θ over the grid and along the path, by following peaks from one curve to the next.

Only a few curves are searched from every start. The rest begin at the two highest peaks of the
nearest curves that are already fitted.
"""

import numpy as np
from scipy.spatial import KDTree

from jaxcopas.data.studies import Studies
from jaxcopas.methods.copas_shi.climbs import WARM_STARTS, Summit, apart
from jaxcopas.methods.copas_shi.curves import maximise
from jaxcopas.methods.copas_shi.path import GRID_SIZE, Grid, curves_at

_SEARCHED = 6
_NEIGHBOURS = WARM_STARTS // 2
_HIGHER = 1e-6


def _lattice(size: int) -> np.ndarray:
    axis = np.linspace(1, 0, size)
    return np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)


class Surface:
    """Places lie in the unit square, with least selection at (0, 0). `fits` are the grid's."""

    def __init__(self, studies: Studies, grid: Grid) -> None:
        self._studies, self._grid, self._places = studies, grid, _lattice(_SEARCHED)
        self._peaks = maximise(studies, *curves_at(grid, self._places)).peaks
        places = _lattice(GRID_SIZE)
        self.fits = self._continue_to(places)
        self._places, self._peaks = places, self.fits.peaks
        self._spread_higher_peaks()

    def _nearest(self, places: np.ndarray) -> np.ndarray:
        return KDTree(self._places).query(places, _NEIGHBOURS)[1]

    def _continue_to(self, places: np.ndarray) -> Summit:
        # The nearest curve's highest peak comes first, and leads the other climbs.
        warm = self._peaks[self._nearest(places)].swapaxes(1, 2)
        warm = warm.reshape(len(places), WARM_STARTS, -1)
        alike = ~apart(warm[:, :, None], warm[:, None]) & ~np.isnan(warm[:, None, :, 0])
        warm[np.tril(alike, -1).any(axis=2)] = np.nan
        return maximise(self._studies, *curves_at(self._grid, places), warm=warm)

    def _spread_higher_peaks(self) -> None:
        """Where a neighbour rests on another peak, try that one, until none is higher."""
        neighbours, changed = self._nearest(self._places), np.ones(len(self._places), bool)
        while True:
            best = self._peaks[:, 0]
            elsewhere = apart(best[neighbours], best[:, None])
            at = np.flatnonzero((elsewhere & changed[neighbours]).any(axis=1))
            if not len(at):
                return
            found = self._continue_to(self._places[at])
            higher = found.loglik > self.fits.loglik[at] + _HIGHER
            for field, values in zip(self.fits, found, strict=True):
                field[at[higher]] = values[higher]
            changed = np.isin(np.arange(len(best)), at[higher])

    def theta_at(self, places: np.ndarray) -> np.ndarray:
        """Later calls start from these fits too."""
        found = self._continue_to(places)
        self._places = np.vstack([self._places, places])
        self._peaks = np.concatenate([self._peaks, found.peaks])
        return found.theta
