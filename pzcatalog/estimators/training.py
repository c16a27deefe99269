"""The spectroscopic galaxies that estimators learn from."""

from typing import NamedTuple

import numpy as np

from pzcatalog.observations import Observations


class Training(NamedTuple):
    """The usable training galaxies, in input order."""

    bands: tuple[str, ...]
    limits: np.ndarray  # the magnitude that a non-detection takes in each band
    magnitudes: np.ndarray  # with a finite value in every band
    redshift: np.ndarray
    ids: np.ndarray
    survey: np.ndarray  # an index into `surveys`
    surveys: np.ndarray
    group: np.ndarray  # shared by the repeat observations of a galaxy
    observed: Observations  # as they were read

    def take(self, rows: np.ndarray) -> "Training":
        """Return some of the galaxies."""
        by_galaxy = {name: getattr(self, name)[rows] for name in ("magnitudes", "redshift", "ids", "survey", "group")}
        return self._replace(**by_galaxy, observed=self.observed.take(rows))

    def is_same_as(self, other: "Training") -> bool:
        """Return whether two training sets hold the same galaxies, as far as both describe them."""
        shared = self.observed.parts.keys() & other.observed.parts.keys() - {"magnitudes"}
        return all(
            np.array_equal(getattr(self, name), getattr(other, name))
            for name in ("bands", "limits", "magnitudes", "redshift", "ids", "survey", "surveys")
        ) and all(np.array_equal(self.observed.parts[n], other.observed.parts[n], equal_nan=True) for n in shared)
