"""An estimator from outside the package: every galaxy gets the weighted N(z) of the training set."""

import numpy as np

from pzcatalog.redshift.pofz import empty_estimates


class PriorEstimator:
    uses, needs_every_band = (), True

    def __init__(self, basis, saved):
        self.grid, self.saved = basis.method.grid, saved

    @classmethod
    def fit(cls, basis, photometry):
        redshift, weight = basis.training.redshift, basis.weight
        (mean,) = photometry.map(np.dot, [(redshift, weight)])
        statistics = {"drawn": len(photometry.draw(10**6))}
        return cls(basis, {"redshift": redshift, "weight": weight, "mean": float(mean), "statistics": statistics})

    def predict(self, queries):
        estimates = empty_estimates(len(queries.galaxies), self.grid)
        estimates.pofz[:] = np.histogram(
            self.saved["redshift"], self.grid.edges, weights=self.saved["weight"], density=True
        )[0]
        estimates.z_phot[:], estimates.z_err[:], estimates.window_scale[:] = self.saved["mean"], 0, 1
        return estimates

    def save(self):
        return self.saved

    @classmethod
    def load(cls, basis, saved):
        return cls(basis, saved)
