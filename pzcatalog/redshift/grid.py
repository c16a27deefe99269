"""The redshifts at which distributions are tabulated."""

from typing import NamedTuple

import numpy as np


class Grid(NamedTuple):
    """Evenly spaced centres. A tabulated value is the density over the cell around its centre."""

    first: float = 0.03
    last: float = 1.47
    size: int = 100

    @classmethod
    def reaching(cls, redshift: float) -> "Grid":
        """Return cells of 0.01 from 0 to beyond a redshift."""
        cells = int(np.clip(10 * np.ceil(10 * redshift + 0.5), 10, 1500))
        return cls(0.005, round(cells / 100 - 0.005, 3), cells)

    def as_text(self) -> str:
        """Return the grid as a user types it."""
        return f"{self.first:g}:{self.last:g}:{self.size}"

    @property
    def dz(self) -> float:
        """The spacing."""
        return (self.last - self.first) / (self.size - 1)

    @property
    def centers(self) -> np.ndarray:
        """The tabulated redshifts."""
        return np.linspace(self.first, self.last, self.size)

    @property
    def edges(self) -> np.ndarray:
        """The edges of the cells."""
        return np.linspace(self.first - self.dz / 2, self.last + self.dz / 2, self.size + 1)
