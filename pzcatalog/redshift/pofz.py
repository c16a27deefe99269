"""Moving-window p(z) from the weighted redshifts of each galaxy's neighbours."""

from typing import NamedTuple

import numpy as np

from pzcatalog.neighbors.jit import helper, kernel
from pzcatalog.neighbors.lanes import LANES, prefetch
from pzcatalog.redshift.flags import OFF_GRID, OFF_GRID_SHARE, ZERO_WEIGHT
from pzcatalog.redshift.grid import Grid
from pzcatalog.redshift.space import Located, Space

DEFAULT_WINDOW_STEPS = 4
# Integer sums do not depend on their order, and leave exact zeros between peaks.
_WEIGHT_UNIT = 2.0**62
_VOTE = np.dtype([("weight", np.int64), ("interval", np.uint64)], align=True)
_ROWS_AHEAD = 2


class Estimates(NamedTuple):
    """Redshift estimates for n galaxies.

    Attributes
    ----------
    pofz : (n, grid points) float32
        Densities with sum(p) dz = 1, or zeros where no weight lies on the grid.
    z_phot, z_err : (n,) float32
        The median and half the central 68% interval. NaN where p(z) is zero.
    flags : (n,) int16
        The sum of the flag bits.
    window_scale : (n,) float32
        Multiplying p(z) by this gives the unscaled window shares.
    """

    pofz: np.ndarray
    z_phot: np.ndarray
    z_err: np.ndarray
    flags: np.ndarray
    window_scale: np.ndarray


def empty_estimates(size: int, grid: Grid) -> Estimates:
    """Allocate results for kernels to fill."""
    z_phot, z_err, scale = np.empty((3, size), np.float32)
    return Estimates(np.empty((size, grid.size), np.float32), z_phot, z_err, np.zeros(size, np.int16), scale)


class WindowEstimator:
    """The paper's estimator. `factor` multiplies each p(z) before it is normalised."""

    def __init__(
        self,
        space: Space,
        redshift: np.ndarray,
        weight: np.ndarray,
        grid: Grid,
        k: int,
        window: float | None = None,
        factor: np.ndarray | None = None,
    ) -> None:
        self.space, self.grid, self.k = space, grid, k
        self._factor = np.ones(grid.size) if factor is None else factor
        half_width = (window or DEFAULT_WINDOW_STEPS * grid.dz) / 2
        # The windows' ends cut redshift into intervals, and each window is a run of them. So a neighbour
        # adds its weight once, to its interval. Those that no training galaxy is in are left out.
        ends = np.array([grid.centers - half_width, grid.centers + half_width])
        passed = np.searchsorted(np.sort(ends, axis=None), redshift, side="right")
        _, example, interval = np.unique(passed, return_index=True, return_inverse=True)
        self._windows, self._intervals = np.searchsorted(redshift[example], ends).astype(np.uint32), len(example)
        self._votes = np.empty(len(redshift), _VOTE)
        self._votes["weight"] = np.ceil(weight / (weight.sum() or 1.0) * _WEIGHT_UNIT)
        self._votes["interval"] = interval + 1

    def estimate(self, magnitudes: np.ndarray, located: list[Located] | None = None) -> Estimates:
        """Return p(z) for an (n, bands) array in which NaN marks a band that was not observed."""
        out, first, dz = empty_estimates(len(magnitudes), self.grid), float(self.grid.first), self.grid.dz
        for rows, nearest in self.space.neighbors(
            self.space.locate(magnitudes) if located is None else located, self.k
        ):
            _tally(self._votes, self._intervals, self._windows, nearest, rows, self._factor, first, dz, out)
        return out


@kernel
def _tally(
    votes: np.ndarray,
    intervals: int,
    windows: np.ndarray,
    nearest: np.ndarray,
    rows: np.ndarray,
    factor: np.ndarray,
    first: float,
    dz: float,
    out: Estimates,
) -> None:
    size = len(factor)
    below, shares, cumulative = np.empty(intervals + 1, np.int64), np.empty(size), np.empty(size)
    for i, row in enumerate(rows):
        expect_row(out, rows, i)
        below[:] = 0
        for j in range(nearest.shape[1]):
            vote = votes[np.uint32(nearest[i, j])]
            below[vote.interval] += vote.weight
        if _accumulate(below) == 0:
            out.flags[row] |= ZERO_WEIGHT
            for neighbor in nearest[i]:
                below[votes[neighbor].interval] += 1
            _accumulate(below)
        for cell in range(size):
            shares[cell] = (below[windows[1, cell]] - below[windows[0, cell]]) * factor[cell]
        off_grid = below[windows[0, 0]] + (below[-1] - below[windows[1, -1]])
        store_density(shares, cumulative, below[-1], off_grid, first, dz, row, out)


@helper
def _accumulate(values: np.ndarray) -> int:
    total = 0
    for i in range(len(values)):
        total += values[i]
        values[i] = total
    return total


@helper
def expect_row(out: Estimates, rows: np.ndarray, i: int) -> None:
    """Start fetching a row that comes soon. Tile order scatters the rows over far more memory than any cache."""
    row = rows[min(i + _ROWS_AHEAD, len(rows) - 1)]
    for cell in range(0, out.pofz.shape[1] + LANES - 1, LANES):
        prefetch(out.pofz, row * out.pofz.shape[1] + cell)
    prefetch(out.z_phot, row)
    prefetch(out.z_err, row)
    prefetch(out.window_scale, row)


@helper
def store_density(
    shares: np.ndarray,
    cumulative: np.ndarray,
    total: float,
    off_grid: float,
    first: float,
    dz: float,
    row: int,
    out: Estimates,
) -> None:
    """Normalise one galaxy's tally into `out`, with its median, error and off-grid flag."""
    running = 0.0
    for cell in range(len(shares)):
        running += shares[cell]
        cumulative[cell] = running
    if off_grid > OFF_GRID_SHARE * total or running == 0:
        out.flags[row] |= OFF_GRID
    out.window_scale[row] = running * dz / total
    scale = 1 / (running * dz) if running > 0 else 0.0
    density = out.pofz[row]
    low = middle = high = 0
    for cell in range(len(shares)):
        density[cell] = shares[cell] * scale
        low += cumulative[cell] < 0.16 * running
        middle += cumulative[cell] < 0.5 * running
        high += cumulative[cell] < 0.84 * running
    out.z_phot[row] = first + dz * _quantile(shares, cumulative, middle, 0.5)
    out.z_err[row] = dz * (_quantile(shares, cumulative, high, 0.84) - _quantile(shares, cumulative, low, 0.16)) / 2


@helper
def _quantile(shares: np.ndarray, cumulative: np.ndarray, cell: int, level: float) -> float:
    """Return a quantile that lies in a cell, in steps from the first centre; NaN if there is no weight."""
    return cell + 0.5 - (cumulative[cell] - level * cumulative[-1]) / shares[cell]
