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

# The curves of a lattice with so many on each side are searched from every start.
_SEARCHED = 6
_NEIGHBOURS = WARM_STARTS // 2
# A peak replaces another only if its log-likelihood is higher by this much.
_HIGHER = 1e-6


def _lattice(size: int) -> np.ndarray:
    axis = np.linspace(1, 0, size)
    return np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)


class Surface:
    """θ as a function of a curve's place in the unit square, with least selection at (0, 0).

    `fits` holds the fit at each curve of the grid.
    """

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
        """Fit these places from the peaks of their neighbours, leaving out repeated starts."""
        # The starts are every neighbour's highest peak, nearest first, and then their second peaks.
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
        """θ at these places. Their peaks are kept as starts for later calls."""
        found = self._continue_to(places)
        self._places = np.vstack([self._places, places])
        self._peaks = np.concatenate([self._peaks, found.peaks])
        return found.theta
