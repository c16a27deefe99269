"""Weights that make a training set look like a photometric sample, and what it can recover."""

import numpy as np

from pzcatalog.redshift.space import Located, Space

RECOVERY_NEIGHBORS = 5


def photometric_counts(
    space: Space, magnitudes: np.ndarray, k: int, located: list[Located] | None = None
) -> np.ndarray:
    """Return N_P, the galaxies in each training ball. Counts of separate chunks add up.

    A galaxy that lacks a band has no place among the balls. It counts in those of its k nearest training galaxies
    in the bands that it has, which is as many balls as hold a typical galaxy.
    """
    counts = np.zeros(len(space.magnitudes), np.int64)
    for group in space.locate(magnitudes) if located is None else located:
        if group.bands == space.all_bands:
            counts += space.full.scan(space.full.ball_radii(k), group.points, tiled=True).counts
            continue
        for _, nearest in space.neighbors([group], min(k, len(counts))):
            np.add.at(counts, nearest.ravel(), 1)
    return counts


def training_counts(space: Space, k: int) -> np.ndarray:
    """Return N_T, the other training galaxies in each training ball."""
    return space.full.own_counts(k) - 1


def weights_from_counts(n_photometric: np.ndarray, n_training: np.ndarray) -> np.ndarray:
    """Return N_P / N_T scaled to sum to one, or zeros if every ball is empty."""
    ratio = n_photometric / np.maximum(n_training, 1)
    return ratio / ratio.sum() if ratio.any() else ratio


def training_weights(space: Space, magnitudes: np.ndarray, k: int) -> np.ndarray:
    """Return the weight of each training galaxy for a photometric sample held in memory."""
    return weights_from_counts(photometric_counts(space, magnitudes, k), training_counts(space, k))


def recoverable(space: Space, magnitudes: np.ndarray, located: list[Located] | None = None) -> np.ndarray:
    """Return which galaxies lie in at least one training ball at k = 5, in the bands that they have."""
    inside = np.empty(len(magnitudes), bool)
    for group in space.locate(magnitudes) if located is None else located:
        inside[group.rows] = space.covers(group, RECOVERY_NEIGHBORS)
    return inside


def effective_size(weight: np.ndarray) -> float:
    """Return the number of equally weighted galaxies that would be as noisy as these (Kish)."""
    return float(weight.sum() ** 2 / (weight**2).sum()) if weight.any() else 0.0
