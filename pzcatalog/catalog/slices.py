"""How a catalog is cut into files, and what they are called."""

from typing import NamedTuple

import numpy as np

RA_SLICES = 240
SLICE_DEGREES = 1.5
NUMBERED_ROWS = 1_000_000


class Slicing(NamedTuple):
    """Slices of a galaxy's position: its RA or, in a catalog with none, its row number in the input."""

    by_ra: bool = True
    size: int = RA_SLICES

    @classmethod
    def numbered(cls, rows: int) -> "Slicing":
        """Return the slices of a catalog that has no RA."""
        return cls(False, max(1, -(-rows // NUMBERED_ROWS)))

    @property
    def edges(self) -> np.ndarray:
        """Slice i holds edges[i] <= position < edges[i + 1]."""
        return np.arange(self.size + 1) * (SLICE_DEGREES if self.by_ra else float(NUMBERED_ROWS))

    def name(self, number: int) -> str:
        """Return a slice's name, such as ra12h3."""
        return f"ra{number // 10:02d}h{number % 10}" if self.by_ra else f"{number:05d}"
