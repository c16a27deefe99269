"""Stand-ins for bands that were not observed, for estimators whose networks need every band."""

from collections.abc import Iterator

import numpy as np

from pzcatalog.redshift.space import Space, by_observed_bands

COMPLETIONS = 12
_BLOCK_ROWS = 8192


def completions(space: Space, magnitudes: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield rows, and (rows, m, bands) magnitudes in which each galaxy has every band.

    A galaxy that lacks bands borrows their colours from each of its m nearest training galaxies in
    the bands that it has. Averaging over these carries the added uncertainty into the result.
    """
    for members, bands, observed in by_observed_bands(magnitudes):
        if bands == space.all_bands:
            yield members, observed[:, None]
            continue
        for start in range(0, len(members), _BLOCK_ROWS):
            known = observed[start : start + _BLOCK_ROWS]
            nearest = space.index(bands).nearest(
                space.observables(known, bands), min(COMPLETIONS, len(space.magnitudes))
            )
            filled = space.magnitudes[nearest]
            filled += (known[:, None] - filled[:, :, bands]).mean(axis=2, keepdims=True)
            filled[:, :, bands] = known[:, None]
            yield members[start : start + _BLOCK_ROWS], filled
