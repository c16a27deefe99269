"""How a table's flux errors depend on flux, band by band."""

import numpy as np

from pzcatalog.observations import FLUX_ZERO_POINT, Observations

_FLUX_BINS, _FEWEST_IN_BIN = 16, 10
_LARGEST_FLUX = 1e15  # nJy; its square must fit in float32


def fluxes(galaxies: Observations) -> np.ndarray:
    """Return (n, bands) float32 fluxes in nJy, from the magnitudes if the table has no errors."""
    if galaxies.flux is not None:
        return np.clip(galaxies.flux, -_LARGEST_FLUX, _LARGEST_FLUX, dtype=np.float32)
    exponent = np.float32(0.4 * np.log(10)) * (np.float32(FLUX_ZERO_POINT) - galaxies.magnitudes.astype(np.float32))
    return np.exp(np.minimum(exponent, np.float32(np.log(_LARGEST_FLUX))))


def known_errors(galaxies: Observations) -> np.ndarray:
    """Return (n, bands) float32 flux errors, with NaN for each that is absent or not a positive number."""
    if galaxies.flux_error is None:
        return np.full(galaxies.magnitudes.shape, np.nan, np.float32)
    error = galaxies.flux_error
    return np.where((error > 0) & (error < _LARGEST_FLUX), error, np.nan).astype(np.float32, copy=False)


def fit_noise(galaxies: Observations) -> np.ndarray:
    """Fit error² = sky + shot × flux + floor × flux² to the median errors in bins of flux.

    Returns the three coefficients as (3, bands), with NaN for a band that has too few errors.
    """
    from scipy.optimize import nnls

    flux, error = fluxes(galaxies).astype(float).clip(min=0), known_errors(galaxies).astype(float)
    noise = np.full((3, flux.shape[1]), np.nan, np.float32)
    for band in range(flux.shape[1]):
        rows = np.flatnonzero(np.isfinite(flux[:, band] + error[:, band]))
        if len(rows) < 3 * _FEWEST_IN_BIN:
            continue
        rows = rows[np.argsort(flux[rows, band], kind="stable")]
        bins = np.array_split(rows, min(_FLUX_BINS, len(rows) // _FEWEST_IN_BIN))
        level, typical = (np.array([np.median(values[each, band]) for each in bins]) for values in (flux, error))
        terms = level[:, None] ** np.arange(3) / typical[:, None] ** 2
        lengths = np.linalg.norm(terms, axis=0).clip(min=1e-300)
        noise[:, band] = nnls(terms / lengths, np.ones(len(bins)), maxiter=100)[0] / lengths
        noise[0, band] = max(noise[0, band], (0.1 * typical.min()) ** 2)  # bright galaxies alone do not show the sky
    return noise


def typical_errors(noise: np.ndarray, flux: np.ndarray) -> np.ndarray:
    """Return the errors that `fit_noise` expects at some fluxes."""
    flux = np.maximum(flux, 0)
    return np.sqrt(noise[0] + flux * (noise[1] + flux * noise[2]))
