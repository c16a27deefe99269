"""The methods of Cunha et al. 2009 as plain functions on arrays.

Observables are finite (n, d) arrays, such as magnitudes. Distances are Euclidean, after rounding to float32.
"""

import numpy as np

from pzcatalog.photoz import scores
from pzcatalog.photoz.deconvolution import corrected_nz, deconvolve
from pzcatalog.photoz.errors import bias_and_scatter, nearest_neighbor_errors, sigma68
from pzcatalog.photoz.local import local_redshifts
from pzcatalog.photoz.neural import predict_photoz, train_photoz
from pzcatalog.photoz.scores import binned_ks, chi_square
from pzcatalog.redshift import weights as weighting
from pzcatalog.redshift.bootstrap import bootstrap_nz
from pzcatalog.redshift.distributions import weighted_nz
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


def weights(training: np.ndarray, photometry: np.ndarray, k: int = 100) -> np.ndarray:
    """Return N_P / N_T in the ball out to each training galaxy's k-th neighbour, scaled to sum to one."""
    return weighting.training_weights(Space(np.asarray(training), Metric()), np.asarray(photometry), k)


def recoverable(training: np.ndarray, photometry: np.ndarray) -> np.ndarray:
    """Return which photometric galaxies lie in at least one training ball at k = 5."""
    return weighting.recoverable(Space(np.asarray(training), Metric()), np.asarray(photometry))


def neural_photoz(training: np.ndarray, redshift: np.ndarray, photometry: np.ndarray, seed: int = 0) -> np.ndarray:
    """Train five N:15:15:15:1 networks on magnitudes, and return their mean redshift for each photometric galaxy."""
    space = Space(np.asarray(training, float), Metric(reference=np.shape(training)[1] // 2))
    network = train_photoz(space.magnitudes, np.asarray(redshift, float), space.metric.reference, seed)
    return predict_photoz(network, space, np.asarray(photometry))


def score(pofz: np.ndarray, grid: np.ndarray, truth: np.ndarray, weight: np.ndarray | None = None) -> dict[str, float]:
    """Score densities tabulated on an even grid against true redshifts.

    Returns
    -------
    dict
        cde_loss, pit_ks, coverage_68, coverage_95, nmad, outliers and mean_z_bias.
    """
    galaxies = scores.galaxy_scores(np.asarray(pofz), Grid(grid[0], grid[-1], len(grid)), np.asarray(truth))
    return scores.pooled_scores(galaxies, np.ones(len(truth)) if weight is None else np.asarray(weight))
