"""The paper's estimator: the weighted redshifts of the nearest training galaxies, in a moving window."""

from typing import ClassVar, Self

from pzcatalog.estimators.protocol import Basis, Photometry, Queries, Saved
from pzcatalog.redshift.pofz import Estimates, WindowEstimator


class WeightsEstimator:
    """It learns nothing beyond the weights."""

    uses: ClassVar[tuple[str, ...]] = ()
    needs_every_band: ClassVar[bool] = True

    def __init__(self, basis: Basis) -> None:
        method, redshift = basis.method, basis.training.redshift
        self._windows = WindowEstimator(
            basis.space, redshift, basis.weight, method.grid, method.neighbors, method.window, basis.factor
        )

    @classmethod
    def fit(cls, basis: Basis, photometry: Photometry) -> Self:
        return cls(basis)

    def predict(self, queries: Queries) -> Estimates:
        return self._windows.estimate(queries.magnitudes, queries.located)

    def save(self) -> Saved:
        return {}

    @classmethod
    def load(cls, basis: Basis, saved: Saved) -> Self:
        return cls(basis)
