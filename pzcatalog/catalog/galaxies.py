"""Galaxies and their p(z), in memory."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pzcatalog.errors import InputError
from pzcatalog.redshift import distributions
from pzcatalog.redshift.grid import Grid


@dataclass(frozen=True, repr=False)
class Galaxies:
    """Galaxies and their p(z), in memory. Index with a mask or row numbers to take some.

    Attributes
    ----------
    table : pandas.DataFrame
        id, ra, dec, z_phot, z_err, flags and any further columns.
    pofz : (n, grid points) ndarray
        Densities per unit redshift.
    grid : (grid points,) ndarray
        The redshifts at which they are tabulated.

    Examples
    --------
    >>> galaxies = pzcatalog.open_catalog("catalog").select()
    >>> galaxies[:10]
    <Galaxies: 10 with p(z) at 100 redshifts>
    """

    table: pd.DataFrame
    pofz: np.ndarray
    grid: np.ndarray

    def __len__(self) -> int:
        return len(self.table)

    def __repr__(self) -> str:
        return f"<Galaxies: {len(self):,} with p(z) at {len(self.grid)} redshifts>"

    def __getitem__(self, rows: Any) -> "Galaxies":
        if isinstance(rows, pd.Series) and pd.api.types.is_bool_dtype(rows):
            if not rows.index.sort_values().equals(self.table.index.sort_values()):
                raise InputError("This mask has another table's index. Give mask.to_numpy() to go by position.")
            rows = rows.loc[self.table.index].to_numpy(bool, na_value=False)
        if isinstance(rows, str):
            raise InputError(f"Galaxies are indexed by row. For a column, use galaxies.table[{rows!r}].")
        if isinstance(rows, bool):
            raise InputError("Give a mask with a value for each galaxy, such as galaxies.table['flags'] == 0.")
        chosen = np.atleast_1d(np.arange(len(self))[rows])
        return Galaxies(self.table.iloc[chosen].reset_index(drop=True), self.pofz[chosen], self.grid)

    def quantiles(self, levels: Any) -> np.ndarray:
        """Return the redshifts below which lie some shares of each p(z).

        Parameters
        ----------
        levels : float or sequence of float
            Shares, from 0 to 1.

        Returns
        -------
        (n, levels) ndarray
            NaN where p(z) is zero.

        Examples
        --------
        >>> galaxies = pzcatalog.open_catalog("catalog").select()
        >>> galaxies.quantiles([0.16, 0.84]).shape
        (900, 2)
        """
        levels = np.atleast_1d(np.asarray(levels, float))
        if not ((levels >= 0) & (levels <= 1)).all():
            raise InputError(f"Quantiles lie between 0 and 1, unlike {levels.tolist()}.")
        return distributions.quantiles(self.pofz, self._grid, levels)

    def probability(self, z_low: float, z_high: float) -> np.ndarray:
        """Return the probability that each galaxy lies between two redshifts.

        Parameters
        ----------
        z_low, z_high : float

        Returns
        -------
        (n,) ndarray
            NaN where p(z) is zero.

        Examples
        --------
        >>> galaxies = pzcatalog.open_catalog("catalog").select()
        >>> print(galaxies.probability(0, 2)[0].round(3))
        1.0
        """
        if not z_low <= z_high:
            raise InputError(f"Give the lower redshift first, unlike {z_low} and {z_high}.")
        low, high = (distributions.cumulative_at(self.pofz, self._grid, z) for z in (z_low, z_high))
        return high - low

    def draw(self, samples: int = 1, seed: int | None = None) -> np.ndarray:
        """Return random redshifts, each from its galaxy's p(z).

        Parameters
        ----------
        samples : int
            How many for each galaxy.
        seed : int, optional
            The same seed gives the same draws.

        Returns
        -------
        (n, samples) ndarray

        Examples
        --------
        >>> galaxies = pzcatalog.open_catalog("catalog").select()
        >>> galaxies.draw(10, seed=1).shape
        (900, 10)
        """
        return distributions.quantiles(self.pofz, self._grid, np.random.default_rng(seed).random((len(self), samples)))

    def nz(self) -> np.ndarray:
        """Return the stacked p(z).

        Returns
        -------
        (grid points,) ndarray
            A density per unit redshift, at each point of `grid`.

        Examples
        --------
        >>> galaxies = pzcatalog.open_catalog("catalog").select()
        >>> print(round(galaxies.nz().sum() * (galaxies.grid[1] - galaxies.grid[0]), 3))
        1.0
        """
        return distributions.as_density(self.pofz.sum(axis=0, dtype=np.float64), self._grid.dz)

    @property
    def _grid(self) -> Grid:
        return Grid(self.grid[0], self.grid[-1], len(self.grid))
