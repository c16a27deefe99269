"""The redshifts at which distributions are tabulated."""

from typing import NamedTuple

import numpy as np


class Grid(NamedTuple):
    """Evenly spaced centres. A tabulated value is the density over the cell around its centre."""

    first: float = 0.03
    last: float = 1.47
    size: int = 100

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
