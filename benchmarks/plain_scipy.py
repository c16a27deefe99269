"""The method as one would first write it in SciPy and NumPy: the speed baseline, and a source of right answers."""

import numpy as np
from scipy.spatial import cKDTree

DZ = 1.44 / 99
GRID = np.linspace(0.03, 1.47, 100)


def observables(magnitudes: np.ndarray) -> np.ndarray:
    """Return float64 values that float32 can hold."""
    return np.array(magnitudes, np.float32).astype(float)


def balls(training: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the radius of each training galaxy's ball, and how many others it holds."""
    tree = cKDTree(training)
    ranks = k + tree.query_ball_point(training, 0, return_length=True)
    radii = np.zeros(len(training))
    for rank in set(ranks.tolist()):
        radii[ranks == rank] = tree.query(training[ranks == rank], [rank])[0].ravel()
    radii *= 1 + 1e-12
    return radii, tree.query_ball_point(training, radii, return_length=True) - 1


def count_in_balls(training: np.ndarray, radii: np.ndarray, photometry: np.ndarray) -> np.ndarray:
    """Return how many photometric galaxies each ball holds."""
    return cKDTree(photometry).query_ball_point(training, radii, return_length=True)


def window_fractions(
    training: np.ndarray,
    redshift: np.ndarray,
    weight: np.ndarray,
    photometry: np.ndarray,
    k: int = 100,
    width: float = 4 * DZ,
) -> np.ndarray:
    """Return, at each grid point, the share of the neighbours' weight that is in its window."""
    nearest = cKDTree(training).query(photometry, k)[1].reshape(len(photometry), k)
    votes = weight[nearest]
    votes[~votes.any(axis=1)] = 1
    votes /= votes.sum(axis=1)[:, None]
    slots = len(GRID) + 1
    row_starts = slots * np.arange(len(photometry))[:, None]
    changes = np.zeros(slots * len(photometry))
    for sign, ends in ((1, GRID + width / 2), (-1, GRID - width / 2)):
        cells = row_starts + np.searchsorted(ends, redshift, "right")[nearest]
        changes += sign * np.bincount(cells.ravel(), votes.ravel(), len(changes))
    return np.maximum(changes.reshape(-1, slots).cumsum(axis=1)[:, :-1], 0)


def density(fractions: np.ndarray) -> np.ndarray:
    """Normalise window shares."""
    return fractions / fractions.sum(axis=1)[:, None] / DZ
