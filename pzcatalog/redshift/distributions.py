"""What can be read off tabulated p(z). Each value is the density over its cell."""

import numpy as np

from pzcatalog.redshift.grid import Grid


def cumulative_at(pofz: np.ndarray, grid: Grid, redshift: np.ndarray | float) -> np.ndarray:
    """Return P(z < redshift) for each galaxy, given one redshift or one for each."""
    mass = _masses(pofz)
    position = np.clip((np.broadcast_to(redshift, len(mass)) - grid.edges[0]) / grid.dz, 0, grid.size)
    row, cell = np.arange(len(mass)), np.minimum(position.astype(int), grid.size - 1)
    return mass.cumsum(axis=1)[row, cell] - mass[row, cell] * (cell + 1 - position)


def quantiles(pofz: np.ndarray, grid: Grid, levels: np.ndarray) -> np.ndarray:
    """Return (n, m) redshifts for m levels, shared or by galaxy. A zero p(z) gives NaN."""
    mass = _masses(pofz)
    cumulative, row = mass.cumsum(axis=1), np.arange(len(mass))
    levels = np.broadcast_to(levels, (len(mass), np.shape(levels)[-1]))
    result = np.empty(levels.shape)
    for column, level in enumerate(levels.T):
        target = np.maximum(level, 1e-300) * cumulative[:, -1]
        cell = (cumulative < target[:, None]).sum(axis=1)
        result[:, column] = grid.edges[cell + 1] - grid.dz * (cumulative[row, cell] - target) / mass[row, cell]
    return result


def as_density(histogram: np.ndarray, dz: float) -> np.ndarray:
    """Scale a histogram so that its sum times dz is one. An empty one stays zero."""
    return histogram / ((histogram.sum() or 1.0) * dz)


def weighted_nz(redshift: np.ndarray, weight: np.ndarray | None, edges: np.ndarray) -> np.ndarray:
    """Return the density of weighted redshifts in even bins."""
    return as_density(np.histogram(redshift, edges, weights=weight)[0].clip(min=0), edges[1] - edges[0])


def rescaling_factor(weighted: np.ndarray, summed: np.ndarray) -> np.ndarray:
    """Return DR8's ratio of weighted N(z) to summed p(z).

    An empty bin of N(z) is given a trace, so that no galaxy loses its whole p(z).
    """
    return np.maximum(np.divide(weighted, summed, out=np.ones(len(summed)), where=summed > 0), 1e-6)


def _masses(pofz: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return pofz / pofz.sum(axis=1, keepdims=True, dtype=np.float64)
