"""One record for any set of galaxies, from the reader through the work files to the estimators."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

FLUX_ZERO_POINT = 31.4  # fluxes are in nanojanskys
DETECTED, UNDETECTED, UNOBSERVED = range(3)


@dataclass(frozen=True)
class Observations:
    """What was measured of n galaxies. A part that a table lacks is None.

    Attributes
    ----------
    magnitudes : (n, bands) ndarray
        AB magnitudes, with +inf where a band was not detected and NaN where it was not observed.
    flux, flux_error : (n, bands) float32 ndarray, optional
        In nJy, for a table that has errors. A non-detection has its measured flux, which may be negative, or else 0.
        Both are NaN where a band was not observed, and the error alone is NaN where it is not known.
    weight : (n,) ndarray, optional
        How much each galaxy counts: a lensing weight, or one for spectroscopic completeness.
    features : (n, features) float32 ndarray, optional
        Further observables, with NaN where one is missing.
    """

    magnitudes: np.ndarray
    flux: np.ndarray | None = None
    flux_error: np.ndarray | None = None
    weight: np.ndarray | None = None
    features: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.magnitudes)

    @property
    def parts(self) -> dict[str, np.ndarray]:
        """The arrays that there are, by name."""
        return {name: part for name, part in vars(self).items() if part is not None}

    @property
    def status(self) -> np.ndarray:
        """(n, bands) of DETECTED, UNDETECTED or UNOBSERVED."""
        return (UNDETECTED * np.isposinf(self.magnitudes) + UNOBSERVED * np.isnan(self.magnitudes)).astype(np.uint8)

    @property
    def is_incomplete(self) -> np.ndarray:
        """Which galaxies were undetected or not observed in some band."""
        finite = np.isfinite(self.magnitudes)
        return np.zeros(len(self), bool) if finite.all() else ~finite.all(axis=1)

    def filled(self, limits: np.ndarray) -> np.ndarray:
        """Return the magnitudes with each non-detection at its band's limit, as the paper's method takes them."""
        undetected = self.magnitudes == np.inf
        if not undetected.any():
            return self.magnitudes
        return np.where(undetected, limits.astype(self.magnitudes.dtype), self.magnitudes)

    def take(self, rows: Any) -> "Observations":
        """Return some of the galaxies, by mask, row numbers or slice."""
        return Observations(**{name: part[rows] for name, part in self.parts.items()})

    def only(self, names: Sequence[str]) -> "Observations":
        """Return the magnitudes and the named parts, without the rest."""
        return Observations(**{name: part for name, part in self.parts.items() if name in ("magnitudes", *names)})

    def as_columns(self) -> dict[str, np.ndarray]:
        """Return flat columns, named like `weight` and `flux:0`, for a table to hold."""
        columns: dict[str, np.ndarray] = {}
        for name, part in self.parts.items():
            columns |= {name: part} if part.ndim == 1 else {f"{name}:{i}": column for i, column in enumerate(part.T)}
        return columns

    @classmethod
    def from_columns(cls, columns: Mapping[str, Any]) -> "Observations":
        """Undo `as_columns`. Columns with other names are passed over."""
        parts = {}
        for name in cls.__dataclass_fields__:
            if name in columns:
                parts[name] = np.asarray(columns[name])
            elif pieces := [np.asarray(column) for key, column in columns.items() if key.startswith(f"{name}:")]:
                parts[name] = np.column_stack(pieces)
        return cls(**parts)

    @classmethod
    def joined(cls, sets: Sequence["Observations"]) -> "Observations":
        """Return one set after another, with the parts that they all have."""
        shared = [name for name in sets[0].parts if all(name in each.parts for each in sets)]
        return cls(**{name: np.concatenate([each.parts[name] for each in sets]) for name in shared})
