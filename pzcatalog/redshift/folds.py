"""Cross-validation folds that keep a galaxy's repeat observations together."""

import numpy as np

_SAME_PLACE = np.radians(1 / 3600)
_CROWD = 100  # more rows than any galaxy has spectra


def repeat_groups(labels: list[np.ndarray], redshift: np.ndarray, ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
    """Number the distinct galaxies of a training set.

    Rows are one galaxy if they share a label or lie within an arcsecond. A row with no position is also one
    galaxy with any row that shares its redshift, if that has over four decimals.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import cKDTree

    is_placed = _has_own_position(ra, dec)
    placed = np.flatnonzero(is_placed)
    places, place_of = np.unique(np.radians(ra[placed]) + 1j * np.radians(dec[placed]), return_inverse=True)
    links = [_links(np.arange(len(label)), label) for label in labels]
    if len(places):
        longitude, latitude = places.real, places.imag
        vectors = np.column_stack(
            [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
        )
        some_row = np.empty(len(places), int)
        some_row[place_of] = placed
        links.append(np.array([placed, some_row[place_of]]))
        links.append(some_row[cKDTree(vectors).query_pairs(_SAME_PLACE, output_type="ndarray").T])
    # Compared in single precision, as one file may hold the redshift so and another not.
    single = redshift.astype(np.float32) if 0 < len(placed) < len(redshift) else redshift
    is_precise = np.abs(redshift - redshift.round(4)) > 1e-6
    links.append(_links(np.flatnonzero(is_precise & np.isin(single, single[~is_placed])), single))
    first, second = np.concatenate(links, axis=1)
    graph = coo_array((np.ones(len(first), bool), (first, second)), shape=(len(redshift),) * 2)
    return connected_components(graph, directed=False)[1]


def assign_folds(groups: np.ndarray, folds: int, seed: int) -> np.ndarray:
    """Deal whole groups into folds at random."""
    distinct, group_of = np.unique(groups, return_inverse=True)
    return (np.random.default_rng(seed).permutation(len(distinct)) % folds)[group_of]


def weighted_draw(weight: np.ndarray, size: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Stand in for a weighted set with at most `size` distinct rows, and weights for them."""
    weight = weight if weight.any() else np.ones(len(weight))
    if np.count_nonzero(weight) <= size:
        return np.flatnonzero(weight), weight[weight > 0]
    drawn = np.random.default_rng(seed).choice(len(weight), size, p=weight / weight.sum())
    rows, times = np.unique(drawn, return_counts=True)
    return rows, times.astype(float)


def _has_own_position(ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
    """Return which rows have a position that is no placeholder, such as (0, 0) or one that a crowd shares."""
    is_placed = np.isfinite(ra) & (np.abs(dec) <= 90) & ((ra != 0) | (dec != 0))
    _, place_of, counts = np.unique(ra[is_placed] + 1j * dec[is_placed], return_inverse=True, return_counts=True)
    is_placed[is_placed] = counts[place_of] < _CROWD
    return is_placed


def _links(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Link each of the rows to the first one with its value."""
    _, first, value_of = np.unique(values[rows], return_index=True, return_inverse=True)
    return np.array([rows, rows[first[value_of]]])
