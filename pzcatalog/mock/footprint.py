"""An uneven footprint like that of SDSS: a northern cap and three southern stripes."""

import numpy as np

_CAP_CENTRE, _CAP_RADIUS, _CAP_LOWEST_DEC = np.radians([185.0, 32.5]), np.radians(56.0), -3.5
_STRIPES = ((0.0, 310.0, 60.0), (14.0, 330.0, 30.0), (-10.0, 310.0, 60.0))  # dec, first RA, last RA
_STRIPE_HALF_WIDTH = 1.25


def draw_positions(rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return RA and Dec in degrees, uniform over the footprint."""
    kept, found = [np.empty((2, 0))], 0
    while found < size:
        trials = 4 * (size - found) + 16
        ra, dec = rng.uniform(0, 360, trials), np.degrees(np.arcsin(rng.uniform(-0.2, 1, trials)))
        inside = _in_footprint(ra, dec)
        kept.append(np.array([ra[inside], dec[inside]]))
        found += inside.sum()
    ra, dec = np.concatenate(kept, axis=1)[:, :size]
    return ra, dec


def _in_footprint(ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
    longitude, latitude = np.radians(ra, dtype=np.float32), np.radians(dec, dtype=np.float32)
    cosine = np.sin(latitude) * np.sin(_CAP_CENTRE[1])
    cosine += np.cos(latitude) * np.cos(_CAP_CENTRE[1]) * np.cos(longitude - float(_CAP_CENTRE[0]))
    inside = (cosine > np.cos(_CAP_RADIUS)) & (dec > _CAP_LOWEST_DEC) & (dec < 70)
    for centre, first, last in _STRIPES:
        inside |= (np.abs(dec - centre) < _STRIPE_HALF_WIDTH) & ((ra > first) | (ra < last))
    return inside
