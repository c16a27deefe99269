"""What every estimator offers. The pipeline, `validate`, `Estimator` and the model store know only this."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Protocol, Self, TypeVar

import numpy as np

from pzcatalog.estimators.method import Method
from pzcatalog.estimators.training import Training
from pzcatalog.observations import Observations
from pzcatalog.redshift.pofz import Estimates
from pzcatalog.redshift.space import Located, Space
from pzcatalog.registry import ESTIMATORS, look_up

Saved = dict[str, Any]  # arrays, and values that JSON can hold
Result = TypeVar("Result")


@dataclass(frozen=True)
class Basis:
    """What an estimator stands on: the training galaxies that pruning kept, weighted to match the photometry."""

    method: Method
    training: Training
    weight: np.ndarray
    space: Space  # of their magnitudes
    factor: np.ndarray | None = None  # on the grid; it multiplies each p(z) before that is normalised


@dataclass(frozen=True)
class Queries:
    """Galaxies that want a p(z), with the forms of them that several steps share."""

    galaxies: Observations
    basis: Basis
    tiled_rows: np.ndarray | None = None  # as for `Space.locate`

    @cached_property
    def magnitudes(self) -> np.ndarray:
        """Their magnitudes, with non-detections at the limits, and NaN for a band that was not observed."""
        return self.galaxies.filled(self.basis.training.limits)

    @cached_property
    def located(self) -> list[Located]:
        """Their places in the training set's space."""
        return self.basis.space.locate(self.magnitudes, self.tiled_rows)


class Photometry(Protocol):
    """The photometric sample as a fit sees it, whether it is in memory or on a cluster."""

    def draw(self, size: int) -> Observations:
        """Return about this many galaxies at random, or all. The choice does not depend on their order."""

    def map(self, function: Callable[..., Result], tasks: Iterable[tuple[Any, ...]]) -> list[Result]:
        """Call a module-level function with each tuple of arguments, on whatever cores there are."""

    def stage(self, name: str) -> AbstractContextManager[Any]:
        """Show a slow step to the user."""


class PofzEstimator(Protocol):
    """A way to give galaxies their p(z). A galaxy's p(z) must not depend on the others that come with it."""

    uses: ClassVar[tuple[str, ...]]  # the parts of Observations that it needs beyond magnitudes, if a table has them
    needs_every_band: ClassVar[bool]  # of a training galaxy

    @classmethod
    def fit(cls, basis: Basis, photometry: Photometry) -> Self:
        """Learn from the training set."""

    def predict(self, queries: Queries) -> Estimates:
        """Return p(z) on the method's grid, with the flags that only the estimator can know."""

    def save(self) -> Saved:
        """Return what was learnt. Any dict under "statistics" is copied into the manifest's statistics."""

    @classmethod
    def load(cls, basis: Basis, saved: Saved) -> Self:
        """Undo `save`. The settings that only affect Stage.POFZ, such as the grid, may have changed."""


def estimator_named(name: str) -> type[PofzEstimator]:
    """Return a registered estimator."""
    return look_up(ESTIMATORS, name)
