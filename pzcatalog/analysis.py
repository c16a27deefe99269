"""The methods of Cunha et al. 2009 as plain functions on arrays.

Observables are finite (n, d) arrays, such as magnitudes, with no missing values. Two DataFrames are matched by
their column names. Distances are Euclidean, after rounding to float32.
"""

import numpy as np

from pzcatalog.checks import checked
from pzcatalog.photoz import deconvolution, errors, local
from pzcatalog.photoz.neural import predict_photoz, train_photoz
from pzcatalog.redshift import bootstrap, distributions, scores
from pzcatalog.redshift import weights as weighting
from pzcatalog.redshift.grid import Grid
from pzcatalog.redshift.space import Metric, Space

__all__ = [
    "bias_and_scatter",
    "binned_ks",
    "bootstrap_nz",
    "chi_square",
    "corrected_nz",
    "deconvolve",
    "local_redshifts",
    "nearest_neighbor_errors",
    "neural_photoz",
    "recoverable",
    "score",
    "sigma68",
    "weighted_nz",
    "weights",
]

bias_and_scatter = checked(errors.bias_and_scatter)
binned_ks = checked(scores.binned_ks)
bootstrap_nz = checked(bootstrap.bootstrap_nz)
chi_square = checked(scores.chi_square)
corrected_nz = checked(deconvolution.corrected_nz)
deconvolve = checked(deconvolution.deconvolve)
local_redshifts = checked(local.local_redshifts)
nearest_neighbor_errors = checked(errors.nearest_neighbor_errors)
sigma68 = checked(errors.sigma68)
weighted_nz = checked(distributions.weighted_nz)


@checked
def weights(training: np.ndarray, photometry: np.ndarray, k: int = 100) -> np.ndarray:
    """Return N_P / N_T in the ball out to each training galaxy's k-th neighbour, scaled to sum to one."""
    return weighting.training_weights(Space(training, Metric()), photometry, k)


@checked
def recoverable(training: np.ndarray, photometry: np.ndarray) -> np.ndarray:
    """Return which photometric galaxies lie in at least one training ball at k = 5."""
    return weighting.recoverable(Space(training, Metric()), photometry)


@checked
def neural_photoz(training: np.ndarray, redshift: np.ndarray, photometry: np.ndarray, seed: int = 0) -> np.ndarray:
    """Train five N:15:15:15:1 networks on magnitudes, and return their mean redshift for each photometric galaxy."""
    space = Space(training, Metric(reference=training.shape[1] // 2))
    network = train_photoz(space.magnitudes, redshift, space.metric.reference, seed)
    return predict_photoz(network, space, photometry)


@checked
def score(pofz: np.ndarray, grid: np.ndarray, truth: np.ndarray, weight: np.ndarray | None = None) -> dict[str, float]:
    """Score densities tabulated on an even grid against true redshifts.

    Returns
    -------
    dict
        cde_loss, pit_ks, coverage_68, coverage_95, nmad, outliers and mean_z_bias.
    """
    galaxies = scores.galaxy_scores(pofz, Grid(grid[0], grid[-1], len(grid)), truth)
    return scores.pooled_scores(galaxies, np.ones(len(truth)) if weight is None else weight)
