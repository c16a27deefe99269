"""Draw galaxies from the evolving luminosity functions, and observe them as SDSS would."""

from functools import cache
from importlib import resources
from typing import NamedTuple

import numpy as np
from astropy.cosmology import FlatLambdaCDM
from scipy.ndimage import map_coordinates

BANDS = ("u", "g", "r", "i", "z")
BRIGHT_LIMIT, FAINT_LIMIT = 14.0, 22.0
_ABSOLUTE_RANGE = (-24.0, -14.0)
_FIVE_SIGMA_DEPTH = np.array([22.15, 23.13, 22.70, 22.20, 20.71])
_SOFTENING = np.array([1.4, 0.9, 1.2, 1.8, 7.4]) * 1e-10  # of SDSS's asinh magnitudes
_NOISE_REACH = 0.6  # galaxies this far past a limit in r can still scatter inside it

_TYPE_STEP, _REDSHIFT_STEP, _MAGNITUDE_STEP = 0.1, 0.005, 0.05
_TABLE_REDSHIFT_STEP = 0.02
REDSHIFT_EDGES = np.linspace(0, 2, round(2 / _REDSHIFT_STEP) + 1)  # of the cells from which galaxies are drawn


class Galaxies(NamedTuple):
    """True properties. Types run from 1 (E) through Sbc and Scd to 4 (Im)."""

    redshift: np.ndarray
    type: np.ndarray
    flux: np.ndarray  # (n, 5) in maggies

    def take(self, rows: np.ndarray) -> "Galaxies":
        """Return the chosen rows."""
        return Galaxies(self.redshift[rows], self.type[rows], self.flux[rows])


def schechter(absolute: np.ndarray, redshift: np.ndarray, galaxy_type: np.ndarray) -> np.ndarray:
    """Return galaxies per magnitude in 10^-3 h^3 Mpc^-3, by the polynomials of Appendix B."""
    t, z = galaxy_type, redshift
    alpha = -0.087 * t**2 + 0.050 * t * z + 0.998 * z - 1.143 * z**2 - 0.383
    knee = 0.068 * t**2 - 0.202 * t * z - 0.806 * z + 0.227 * z**2 - 19.86
    density = 2.04 * t**2 - 5.20 * t * z - 0.636 * z + 0.910 * z**2 + 4.181 + 1.417 * t**2 * z - 0.536 * t**3
    luminosity = 10 ** (0.4 * (knee - absolute))
    return 0.4 * np.log(10) * density.clip(min=0) * luminosity ** (alpha + 1) * np.exp(-luminosity)


def template_flux(redshift: np.ndarray, galaxy_type: np.ndarray) -> np.ndarray:
    """Return ugriz fluxes per unit rest-frame B flux, mixing adjacent templates linearly."""
    where = [galaxy_type - 1, redshift / _TABLE_REDSHIFT_STEP]
    return np.stack([map_coordinates(band, where, order=1, mode="nearest") for band in _templates()], axis=-1)


def draw_galaxies(
    rng: np.random.Generator, size: int, faintest: float = FAINT_LIMIT, density: np.ndarray | None = None
) -> Galaxies:
    """Draw galaxies that could be observed brighter than `faintest` in r. `density` is 1 + δ in each redshift cell."""
    cumulative, shape = _cells(faintest + _NOISE_REACH)
    if density is not None:
        cumulative = (np.diff(cumulative, prepend=0).reshape(shape) * density[:, None]).cumsum()
        cumulative /= cumulative[-1]
    cell = rng.permutation(np.searchsorted(cumulative, np.sort(rng.random(size)), side="right"))
    type_cell, redshift_cell, magnitude_cell = np.unravel_index(cell, shape)
    galaxy_type = 1 + (type_cell + rng.random(size)) * _TYPE_STEP
    redshift = (redshift_cell + rng.random(size)) * _REDSHIFT_STEP
    r = BRIGHT_LIMIT + (magnitude_cell + rng.random(size)) * _MAGNITUDE_STEP
    flux = template_flux(redshift, galaxy_type)
    return Galaxies(redshift, galaxy_type, flux * (10 ** (-0.4 * r) / flux[:, 2])[:, None])


def observe(rng: np.random.Generator, flux: np.ndarray) -> np.ndarray:
    """Add Gaussian sky noise to each band's flux, and return float32 asinh magnitudes."""
    noisy = flux + rng.standard_normal(flux.shape) * 10 ** (-0.4 * _FIVE_SIGMA_DEPTH) / 5
    return (-2.5 / np.log(10) * (np.arcsinh(noisy / (2 * _SOFTENING)) + np.log(_SOFTENING))).astype(np.float32)


def detected(magnitudes: np.ndarray) -> np.ndarray:
    """Return which observations enter the survey."""
    return (magnitudes[:, 2] > BRIGHT_LIMIT) & (magnitudes[:, 2] < FAINT_LIMIT)


@cache
def _templates() -> np.ndarray:
    with resources.files(__package__).joinpath("kcorrections.csv").open() as table:
        offsets = np.loadtxt(table, delimiter=",")[:, 2:]
    return 10 ** (-0.4 * offsets.T.reshape(len(BANDS), 4, -1))


@cache
def _cells(faintest: float) -> tuple[np.ndarray, tuple[int, ...]]:
    """Return the cumulative share of galaxies in cells of type, redshift and true r."""
    redshifts = np.arange(_REDSHIFT_STEP / 2, 2, _REDSHIFT_STEP)
    galaxy_type, redshift = np.meshgrid(np.arange(1 + _TYPE_STEP / 2, 4, _TYPE_STEP), redshifts, indexing="ij")
    r = np.arange(BRIGHT_LIMIT + _MAGNITUDE_STEP / 2, faintest, _MAGNITUDE_STEP)
    cosmology = FlatLambdaCDM(H0=100, Om0=0.3)
    offset = cosmology.distmod(redshifts).value - 2.5 * np.log10(template_flux(redshift, galaxy_type)[..., 2])
    absolute = r - offset[..., None]
    number = schechter(absolute, redshift[..., None], galaxy_type[..., None])
    number *= cosmology.differential_comoving_volume(redshifts).value[:, None]
    number *= (absolute > _ABSOLUTE_RANGE[0]) & (absolute < _ABSOLUTE_RANGE[1])
    cumulative = number.cumsum()
    return cumulative / cumulative[-1], number.shape
