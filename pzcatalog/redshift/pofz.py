"""Moving-window p(z) from the weighted redshifts of each galaxy's neighbours."""

from typing import NamedTuple

import numpy as np

from pzcatalog.neighbors.index import Index
from pzcatalog.neighbors.jit import helper, kernel
from pzcatalog.redshift.flags import OFF_GRID, OFF_GRID_SHARE, ZERO_WEIGHT
from pzcatalog.redshift.grid import Grid
from pzcatalog.redshift.space import Space, by_observed_bands

DEFAULT_WINDOW_STEPS = 4
# Integer sums do not depend on their order, and leave exact zeros between peaks.
_WEIGHT_UNIT = 2.0**62
_VOTE = np.dtype([("weight", np.int64), ("first", np.uint32), ("past", np.uint32)], align=True)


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
        self._votes = np.empty(len(redshift), _VOTE)
        self._votes["weight"] = np.ceil(weight / (weight.sum() or 1.0) * _WEIGHT_UNIT)
        self._votes["first"] = np.searchsorted(grid.centers + half_width, redshift, side="right")
        self._votes["past"] = np.searchsorted(grid.centers - half_width, redshift, side="right")
        # A window narrower than a step leaves gaps; a redshift in a gap is still on the grid.
        self._votes["first"][self._votes["past"] == 0] = grid.size
        self._votes["past"][self._votes["past"] == 0] = grid.size

    def search_for(self, magnitudes: np.ndarray) -> tuple[Index, np.ndarray]:
        """Return the index that serves galaxies with every band, and their queries."""
        return self.space.full, self.space.observables(magnitudes)

    def estimate(self, magnitudes: np.ndarray) -> Estimates:
        """Return p(z) for an (n, bands) array in which NaN marks a band that was not observed."""
        out = empty_estimates(len(magnitudes), self.grid)
        for members, bands, observed in by_observed_bands(magnitudes):
            for rows, nearest in self.space.index(bands).blocks(
                self.space.observables(observed, bands), self.k
            ):
                _tally(self._votes, nearest, members[rows], self._factor, self.grid.first, self.grid.dz, out)
        return out


@kernel
def _tally(
    votes: np.ndarray,
    nearest: np.ndarray,
    rows: np.ndarray,
    factor: np.ndarray,
    first: float,
    dz: float,
    out: Estimates,
) -> None:
    size = len(factor)
    steps, shares, cumulative = np.empty(size + 1, np.int64), np.empty(size), np.empty(size)
    for i, row in enumerate(rows):
        steps[:] = 0
        total = off_grid = 0
        for j in range(nearest.shape[1]):
            vote = votes[np.uint32(nearest[i, j])]
            steps[vote.first] += vote.weight
            steps[vote.past] -= vote.weight
            total += vote.weight
            off_grid += vote.weight * (vote.first == size)
        if total == 0:
            out.flags[row] |= ZERO_WEIGHT
            for neighbor in nearest[i]:
                steps[votes[neighbor].first] += 1
                steps[votes[neighbor].past] -= 1
                total += 1
                off_grid += votes[neighbor].first == size
        running = 0
        for cell in range(size):
            running += steps[cell]
            shares[cell] = running * factor[cell]
        store_density(shares, cumulative, total, off_grid, first, dz, row, out)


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
    for cell in range(len(shares)):
        density[cell] = shares[cell] * scale
    out.z_phot[row] = first + dz * _quantile(shares, cumulative, 0.5)
    out.z_err[row] = dz * (_quantile(shares, cumulative, 0.84) - _quantile(shares, cumulative, 0.16)) / 2


@helper
def _quantile(shares: np.ndarray, cumulative: np.ndarray, level: float) -> float:
    """Return a quantile in steps from the first centre; NaN if there is no weight."""
    target, cell = level * cumulative[-1], 0
    for i in range(len(shares)):
        cell += cumulative[i] < target
    return cell + 0.5 - (cumulative[cell] - target) / shares[cell]
