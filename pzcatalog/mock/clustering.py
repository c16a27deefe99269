"""Large-scale structure along the line of sight of a small field."""

from functools import cache

import numpy as np
from astropy.cosmology import FlatLambdaCDM

from pzcatalog.mock.population import REDSHIFT_EDGES

_CORRELATION_LENGTH, _SLOPE, _CUTOFF = 5.0, 1.8, 60.0  # ξ = (r / 5)^-1.8 exp(-(r / 60)²), with r in comoving Mpc/h
_PAIRS = 256


def draw_density(rng: np.random.Generator, area: float) -> np.ndarray:
    """Return a lognormal 1 + δ in each redshift cell of a round field of `area` square degrees."""
    root = _log_density_root(area)
    return np.exp(root @ rng.standard_normal(len(root)) - (root**2).sum(axis=1) / 2)


def scatter_in_field(
    rng: np.random.Generator, ra: float, dec: float, area: float, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return RA and Dec in degrees, uniform over a small round field."""
    offset = _in_disc(rng, size) * np.sqrt(area / np.pi)
    return (ra + offset.real / np.cos(np.radians(dec + offset.imag))) % 360, dec + offset.imag


def _in_disc(rng: np.random.Generator, size: int) -> np.ndarray:
    return np.sqrt(rng.random(size)) * np.exp(2j * np.pi * rng.random(size))


@cache
def _log_density_root(area: float) -> np.ndarray:
    """Average ξ over pairs of points in each two cells, and return a square root of the covariance of log(1 + δ)."""
    rng, edges = np.random.default_rng(0), FlatLambdaCDM(H0=100, Om0=0.3).comoving_distance(REDSHIFT_EDGES).value
    distance, depth = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    angles = np.abs(_in_disc(rng, _PAIRS) - _in_disc(rng, _PAIRS)) * np.radians(np.sqrt(area / np.pi))
    apart, middle = np.abs(distance[:, None] - distance), (distance[:, None] + distance) / 2
    near = apart < 3 * _CUTOFF
    along = apart[near, None] + ((depth[:, None] + depth) / 2)[near, None] * (rng.random(_PAIRS) - rng.random(_PAIRS))
    separation = np.hypot(along, middle[near, None] * angles).clip(min=0.5)
    covariance = np.zeros_like(apart)
    correlation = (separation / _CORRELATION_LENGTH) ** -_SLOPE * np.exp(-((separation / _CUTOFF) ** 2))
    covariance[near] = correlation.mean(axis=1)
    values, vectors = np.linalg.eigh(np.log1p(covariance))
    return (vectors * np.sqrt(values.clip(min=0))) @ vectors.T
