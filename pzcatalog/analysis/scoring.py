"""How well p(z) and N(z) match known redshifts."""

import numpy as np
from numpy.typing import ArrayLike

from pzcatalog import checks
from pzcatalog.errors import InputError
from pzcatalog.redshift import scores
from pzcatalog.redshift.grid import Grid


def score(pofz: ArrayLike, grid: ArrayLike, truth: ArrayLike, weight: ArrayLike | None = None) -> dict[str, float]:
    """Score p(z) against true redshifts.

    Parameters
    ----------
    pofz : (n, points) array
        Densities per unit redshift, each normalised to one.
    grid : (points,) array
        The evenly spaced redshifts at which they are tabulated.
    truth : (n,) array
        The true redshifts.
    weight : (n,) array, optional
        How much each galaxy counts.

    Returns
    -------
    dict
        ``cde_loss`` is the mean of ∫p² dz − 2 p(z_true), for which lower is better. ``pit_ks`` is the largest gap
        from uniform of P(z < z_true). ``coverage_68`` and ``coverage_95`` are the shares of true redshifts inside
        the central intervals. ``nmad`` is the robust scatter of (median − z_true) / (1 + z_true), and ``outliers``
        the share for which that exceeds 0.15. ``mean_z_bias`` is the mean of the stacked p(z) less the true mean.

    Examples
    --------
    >>> score([[0, 2, 0]], grid=[0, 0.5, 1], truth=[0.5])["cde_loss"]
    -2.0
    """
    pofz, grid = checks.numbers("pofz", pofz, axes=2), checks.even_steps("grid", grid)
    truth, weight = checks.numbers("truth", truth), checks.optional_numbers("weight", weight)
    checks.same_rows(pofz=pofz, truth=truth, weight=weight)
    if pofz.shape[1] != len(grid):
        raise InputError(f"pofz has {pofz.shape[1]} values for each galaxy, but the grid has {len(grid)} points.")
    galaxies = scores.galaxy_scores(pofz, Grid(grid[0], grid[-1], len(grid)), truth)
    return scores.pooled_scores(galaxies, np.ones(len(truth)) if weight is None else weight)


def chi_square(estimate: ArrayLike, truth: ArrayLike, dz: float) -> float:
    """Compare an estimate of N(z) with the truth by the paper's χ².

    It is the sum of (estimate − truth)² / (truth dz) over the bins, divided by their number less one. Both are first
    scaled to sum to one, and bins that are truly empty are passed over.

    Parameters
    ----------
    estimate, truth : (bins,) arrays
        Histograms, in any unit.
    dz : float
        The width of a bin in redshift.

    Returns
    -------
    float

    Examples
    --------
    >>> round(chi_square([6, 4], [5, 5], dz=0.5), 3)
    0.08
    """
    return scores.chi_square(*_histograms(estimate, truth), dz)


def binned_ks(estimate: ArrayLike, truth: ArrayLike) -> float:
    """Compare an estimate of N(z) with the truth by the Kolmogorov-Smirnov distance.

    Parameters
    ----------
    estimate, truth : (bins,) arrays
        Histograms, in any unit.

    Returns
    -------
    float
        The largest gap between their cumulative shares, from 0 to 1.

    Examples
    --------
    >>> round(binned_ks([6, 4], [5, 5]), 3)
    0.1
    """
    return scores.binned_ks(*_histograms(estimate, truth))


def _histograms(estimate: ArrayLike, truth: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    estimate, truth = checks.numbers("estimate", estimate), checks.numbers("truth", truth)
    checks.same_rows(estimate=estimate, truth=truth)
    return estimate, truth
