"""The space of observables, and the training set indexed in whichever bands a galaxy has."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pzcatalog.neighbors.backends import new_index
from pzcatalog.neighbors.index import Index, as_points
from pzcatalog.neighbors.tiles import tile_order
from pzcatalog.neighbors.tree import Tree

_CACHED_POINTS = 4_000_000  # bounds the memory of the indexes kept for galaxies that lack bands


class Metric(NamedTuple):
    """How magnitudes become observables, and how those are searched."""

    observables: str = "magnitudes"
    reference: int = 0  # the band whose magnitude goes with the colours
    search: str = "exact"
    seed: int = 0
    k: int = 100  # how deep an approximate search looks


class Group(NamedTuple):
    """Galaxies that were observed in the same bands."""

    rows: np.ndarray
    bands: tuple[int, ...]
    magnitudes: np.ndarray  # in those bands alone


class Located(NamedTuple):
    """Galaxies that were observed in the same bands, as observables in tile order."""

    rows: np.ndarray
    bands: tuple[int, ...]
    points: np.ndarray


def magnitude_and_colors(magnitudes: np.ndarray, reference: int) -> np.ndarray:
    """Return one magnitude and the adjacent colours, in the precision given."""
    return np.column_stack([magnitudes[:, reference], magnitudes[:, :-1] - magnitudes[:, 1:]])


def by_observed_bands(magnitudes: np.ndarray) -> Iterator[Group]:
    """Split galaxies by which of their magnitudes are not NaN."""
    missing = np.isnan(magnitudes)
    if not missing.any():
        yield Group(np.arange(len(magnitudes)), tuple(range(magnitudes.shape[1])), magnitudes)
        return
    patterns = np.packbits(missing, axis=1)
    order = np.lexsort(patterns.T)
    changes = np.flatnonzero((patterns[order[1:]] != patterns[order[:-1]]).any(axis=1)) + 1
    for rows in np.split(order, changes):
        bands = np.flatnonzero(~missing[rows[0]])
        yield Group(rows, tuple(bands.tolist()), magnitudes[np.ix_(rows, bands)])


class Space:
    """Complete training magnitudes, with an index for each set of bands that is asked for."""

    def __init__(self, magnitudes: np.ndarray, metric: Metric, tree: Tree | None = None) -> None:
        self.magnitudes, self.metric = magnitudes, metric
        self.all_bands = tuple(range(magnitudes.shape[1]))
        self.full = self._new_index(self.all_bands, tree)
        self._partial = lru_cache(int(np.clip(_CACHED_POINTS // len(magnitudes), 2, 64)))(self._new_index)

    def index(self, bands: tuple[int, ...]) -> Index:
        """Return the training set's index in some bands."""
        return self.full if bands == self.all_bands else self._partial(bands)

    def observables(self, magnitudes: np.ndarray, bands: tuple[int, ...] | None = None) -> np.ndarray:
        """Return float32 observables. Without the reference band, its nearest neighbour stands in."""
        if self.metric.observables == "magnitudes":
            return as_points(magnitudes)
        reference = int(np.abs(np.array(bands or self.all_bands) - self.metric.reference).argmin())
        return as_points(magnitude_and_colors(magnitudes.astype(np.float64), reference))

    def locate(self, magnitudes: np.ndarray) -> list[Located]:
        """Group and tile galaxies once, for any number of searches."""
        located = []
        for rows, bands, observed in by_observed_bands(magnitudes):
            points = self.observables(observed, bands)
            order = tile_order(points)
            located.append(Located(rows.take(order), bands, points.take(order, axis=0)))
        return located

    def _new_index(self, bands: tuple[int, ...], tree: Tree | None = None) -> Index:
        points = self.observables(self.magnitudes[:, bands], bands)
        return new_index(points, self.metric.search, self.metric.seed, self.metric.k, tree)
