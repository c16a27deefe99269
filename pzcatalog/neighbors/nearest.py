"""The tiled search for the k nearest points.

Nearby queries share nearly all their neighbours, so the tree is walked once for a tile. Each query
then measures every gathered candidate, and finds its k-th distance by counting under a threshold.
Float32 only screens: whatever it cannot tell apart is settled in float64, ties going to the earlier
row. Neighbours come out in tree order, so nothing depends on how the queries were tiled.
"""

from typing import NamedTuple

import numpy as np

from pzcatalog.neighbors.jit import helper, kernel
from pzcatalog.neighbors.lanes import LANES, aligned, at_most, count_bits, load, pack, pack_lanes, splat, store
from pzcatalog.neighbors.tiles import TILE
from pzcatalog.neighbors.tree import (
    LARGEST_FLOAT,
    STEP,
    UNDERFLOW,
    Tree,
    bound,
    leaves_near,
    squared_distance,
    squared_gaps,
    squared_steps,
)

_TILE_GUESS = 1.25  # a tile's squared radius, over the last tile's mean k-th squared distance
_QUERY_GUESS = 1.55  # a query's first threshold, over the last query's k-th squared distance
_TRUSTED_STEPS = 6  # after these, every other step bisects: interpolation stalls on ties


class Scratch(NamedTuple):
    """Buffers for one search, with room for every point. Only the pages in use are touched."""

    columns: np.ndarray  # the candidates' coordinates, one axis after another
    rows: np.ndarray
    masks: np.ndarray  # which points of each leaf are candidates
    close_rows: np.ndarray  # the candidates under one query's threshold
    close_distances: np.ndarray
    queue: np.ndarray


def new_scratch(tree: Tree) -> Scratch:
    """Allocate the buffers for searching a tree."""
    # An odd number of cache lines keeps the columns out of each other's cache sets.
    size = ((len(tree.link) + 2 * STEP) // LANES | 1) * LANES
    return Scratch(
        columns=aligned(size * tree.axes),
        rows=aligned(size, np.int32),
        masks=aligned(size // LANES, np.int32),
        close_rows=aligned(size, np.int32),
        close_distances=aligned(size),
        queue=aligned(size // LANES + 2 * LANES, np.int32),
    )


@kernel
def find_nearest(
    tree: Tree,
    points: np.ndarray,
    queries: np.ndarray,
    margin: float,
    guess: float,
    scratch: Scratch,
    nearest: np.ndarray,
) -> float:
    """Fill each row of `nearest` for queries in tile order, and return the next block's guess."""
    k = nearest.shape[1]
    box = np.empty((2, tree.axes), np.float32)
    reach = np.empty(LANES, np.float32)
    pending = np.empty(TILE, np.int64)
    for start in range(0, len(queries), TILE):
        size = waiting = min(TILE, len(queries) - start)
        for i in range(size):
            pending[i] = start + i
        radius = guess * _TILE_GUESS + UNDERFLOW
        total, is_first_round = 0.0, True
        while waiting:
            bound(queries, pending[:waiting], box)
            store(reach, 0, splat(min(_widened(_widened(radius, margin), margin), LARGEST_FLOAT)))
            candidates = _gather(tree, box, reach, scratch)
            needed, deferred, too_wide = 0.0, 0, False
            for query in pending[:waiting]:
                kth, close = np.inf, 0
                if candidates >= k and not too_wide:
                    kth, close = _screen(queries, query, candidates, k, guess, radius, margin, scratch)
                if kth > radius:  # go round again, with a larger radius
                    pending[deferred], deferred = query, deferred + 1
                    needed = max(needed, min(kth, 3 * radius))
                    continue
                guess, is_clear = _select(close, kth, margin, scratch, nearest[query])
                if not is_clear:
                    _settle(points, queries, query, close, _widened(guess, margin), scratch, nearest)
                total += guess
                # After a tile of outliers, the radius can take in most of the tree.
                too_wide = is_first_round and 3 * guess < radius and candidates > 40 * k
            radius = guess * _TILE_GUESS + UNDERFLOW if too_wide else needed
            waiting, is_first_round = deferred, False
        guess = total / size
    return guess


@helper
def _widened(squared: float, margin: float) -> float:
    return squared * (1 + margin) + UNDERFLOW


@helper
def _gather(tree: Tree, box: np.ndarray, reach: np.ndarray, scratch: Scratch) -> int:
    """Copy the points within reach of the box into columns, and return how many there are."""
    stride, limit, count, touched = len(scratch.rows), load(reach, 0), 0, 0
    leaves = scratch.queue[leaves_near(tree, box, reach, 0, scratch.queue)]
    for leaf in leaves:  # those with no point within reach are dropped without a branch
        near = at_most(squared_gaps(tree.low, tree.low, leaf, box), limit)
        leaves[np.uint64(touched)], scratch.masks[np.uint64(touched)] = leaf, near
        touched += near != 0
    for i in range(touched):
        leaf, near = leaves[i], scratch.masks[i]
        for axis in range(tree.axes):
            pack(scratch.columns, axis * stride + count, tree.low, (leaf * tree.axes + axis) * LANES, near)
        pack(scratch.rows, count, tree.link, leaf * LANES, near)
        count += count_bits(near)
    for axis in range(tree.axes):
        for spare in range(count, count + STEP, LANES):
            store(scratch.columns, axis * stride + spare, splat(np.inf))
    return count


@helper
def _keep_close(query: np.ndarray, candidates: int, threshold: float, scratch: Scratch) -> int:
    """Measure every candidate from one query, keep those under a threshold, and return how many they are."""
    # With the usual numbers of bands as constants, the compiler unrolls the loop over them.
    if len(query) == 5:
        return _keep_close_in(5, query, candidates, threshold, scratch)
    if len(query) == 6:
        return _keep_close_in(6, query, candidates, threshold, scratch)
    return _keep_close_in(len(query), query, candidates, threshold, scratch)


@helper
def _keep_close_in(axes: int, query: np.ndarray, candidates: int, threshold: float, scratch: Scratch) -> int:
    limit, close, stride = splat(threshold), 0, len(scratch.rows)
    for start in range(0, candidates, STEP):
        for part, distances in enumerate(squared_steps(query, 0, 1, axes, scratch.columns, start, stride)):
            near = at_most(distances, limit)
            pack_lanes(scratch.close_distances, close, distances, near)
            pack(scratch.close_rows, close, scratch.rows, start + part * LANES, near)
            close += count_bits(near)
    store(scratch.close_distances, close, splat(np.inf))
    return close


@helper
def _count_under(distances: np.ndarray, size: int, threshold: float) -> int:
    limit, count = splat(threshold), 0
    for start in range(0, size, LANES):
        count += count_bits(at_most(load(distances, start), limit))
    return count


@helper
def _screen(
    queries: np.ndarray,
    query: int,
    candidates: int,
    k: int,
    guess: float,
    radius: float,
    margin: float,
    scratch: Scratch,
) -> tuple[float, int]:
    """Keep the candidates under a threshold that holds at least k. Return it, and how many were kept.

    A threshold above `radius` means that the gathered region was too small, and is one that would do.
    """
    threshold = min(guess * _QUERY_GUESS + UNDERFLOW, radius)
    while True:
        close = _keep_close(queries[query], candidates, _widened(threshold, margin), scratch)
        if close >= k and _count_under(scratch.close_distances, close, threshold) >= k:
            return threshold, close
        grown = threshold * 1.15 * np.sqrt((k + 1) / (close + 1)) if close < k else threshold * 1.15
        if threshold >= radius:
            return grown, 0
        threshold = min(grown, radius)


@helper
def _select(close: int, high: float, margin: float, scratch: Scratch, out: np.ndarray) -> tuple[float, bool]:
    """Narrow a threshold to the k-th distance, and write the neighbours if a clear gap follows it."""
    distances, k = scratch.close_distances, len(out)
    low, under_low, under_high = 0.0, 0, close
    # Counts grow about as the square of a squared distance, which makes a good first step.
    threshold = high * np.sqrt(k / (close + 0.5))
    steps = 0
    while high > _widened(low, margin):
        under = _count_under(distances, close, threshold)
        enough = under >= k
        high, under_high = (threshold, under) if enough else (high, under_high)
        low, under_low = (low, under_low) if enough else (threshold, under)
        if under == k:
            break
        steps += 1
        bisect = steps > _TRUSTED_STEPS and steps % 2 == 1
        threshold = low + (high - low) * (0.5 if bisect else (k - under_low) / (under_high - under_low + 0.5))
    if _count_under(distances, close, _widened(high, margin)) != k:
        return high, False
    limit, found = splat(high), 0
    for start in range(0, close, LANES):
        near = at_most(load(distances, start), limit)
        pack(scratch.close_rows, found, scratch.close_rows, start, near)
        found += count_bits(near)
    for i in range(k):
        out[i] = scratch.close_rows[i]
    return high, True


@kernel
def _settle(
    points: np.ndarray,
    queries: np.ndarray,
    query: int,
    close: int,
    threshold: float,
    scratch: Scratch,
    nearest: np.ndarray,
) -> None:
    """Choose among the close candidates in float64, with ties going to the earlier row."""
    rows, exact, size = scratch.close_rows, np.empty(close), 0
    for i in range(close):
        if scratch.close_distances[i] <= np.float32(threshold):
            rows[size] = rows[i]
            exact[size] = squared_distance(points, rows[i], queries, query)
            size += 1
    surplus, kth, last_row = size - nearest.shape[1], np.inf, len(points)
    while surplus > 0:  # shed the farthest distance, or as many of its rows as are too many
        farthest, tied = -1.0, 0
        for i in range(size):
            if farthest <= exact[i] < kth:
                tied = tied + 1 if exact[i] == farthest else 1
                farthest = exact[i]
        kth = farthest
        last_row = _row_of_rank(rows[:size], exact, kth, tied - surplus, len(points))
        surplus -= tied
    found = 0
    for i in range(size):
        if exact[i] < kth or (exact[i] == kth and rows[i] < last_row):
            nearest[query, found] = rows[i]
            found += 1


@helper
def _row_of_rank(rows: np.ndarray, exact: np.ndarray, distance: float, keep: int, past: int) -> int:
    """Return a row number that exactly `keep` of the rows at this distance come before."""
    low, high = 0, past if keep > 0 else 0
    while low < high:
        middle, before = (low + high) // 2, 0
        for i in range(len(rows)):
            before += (exact[i] == distance) & (rows[i] < middle)
        low, high = (middle + 1, high) if before < keep else (low, middle)
    return low
