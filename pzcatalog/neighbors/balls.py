"""Kernels that test queries against a ball around each point of a tree. The surface is inside."""

import numpy as np

from pzcatalog.neighbors.jit import helper, kernel
from pzcatalog.neighbors.lanes import (
    LANES,
    at_most,
    count_bits,
    load,
    multiply_add,
    pack,
    splat,
    subtract,
)
from pzcatalog.neighbors.tree import (
    LARGEST_FLOAT,
    UNDERFLOW,
    Tree,
    bound,
    leaves_near,
    squared_distance,
    squared_gaps,
)

BALL_TILE = 128
_VECTORS = BALL_TILE // LANES


@kernel
def scan_balls(
    tree: Tree,
    points: np.ndarray,
    squared_radius: np.ndarray,
    reach: np.ndarray,
    margin: float,
    queries: np.ndarray,
    counts: np.ndarray,
    covered: np.ndarray,
) -> None:
    """Add each ball's queries to `counts`, and mark in `covered` the queries inside any ball."""
    box = np.empty((2, tree.axes), np.float32)
    queue = np.empty(len(tree.link) // LANES + 2 * LANES, np.int32)
    rows = np.empty(len(tree.link) + LANES, np.int32)
    columns = np.empty(tree.axes * BALL_TILE, np.float32)
    members = np.empty(BALL_TILE, np.int64)
    inside = np.empty(_VECTORS, np.int64)
    for start in range(0, len(queries), BALL_TILE):
        size = min(BALL_TILE, len(queries) - start)
        columns[:] = np.inf
        for i in range(size):
            members[i] = start + i
            for axis in range(tree.axes):
                columns[axis * BALL_TILE + i] = queries[start + i, axis]
        bound(queries, members[:size], box)
        touching = 0
        for leaf in queue[leaves_near(tree, box, reach, LANES, queue)]:
            near = at_most(squared_gaps(tree.low, tree.low, leaf, box), load(reach, leaf * LANES))
            pack(rows, touching, tree.link, leaf * LANES, near)
            touching += count_bits(near)
        inside[:] = 0
        for row in rows[:touching]:
            sure, possible = _screen_ball(points, row, squared_radius[row], margin, columns, inside)
            if sure != possible:
                sure = 0
                for query in members[:size]:
                    if squared_distance(points, row, queries, query) <= squared_radius[row]:
                        sure += 1
                        covered[query] = True
            counts[row] += sure
        for i in range(size):
            covered[start + i] |= (inside[i // LANES] >> (i % LANES)) & 1


@helper
def _screen_ball(
    points: np.ndarray,
    row: int,
    squared_radius: float,
    margin: float,
    columns: np.ndarray,
    inside: np.ndarray,
) -> tuple[int, int]:
    """Return how many of a tile are surely in one ball and how many may be, marking the sure ones."""
    inner = splat(min(squared_radius * (1 - margin) - UNDERFLOW, LARGEST_FLOAT))
    outer = splat(min(squared_radius * (1 + margin) + UNDERFLOW, LARGEST_FLOAT))
    sure = possible = 0
    for vector in range(0, _VECTORS, 4):
        first = second = third = fourth = splat(0.0)
        for axis in range(np.uint64(points.shape[1])):
            centre = splat(points[np.uint64(row), axis])
            at = np.int64(axis) * BALL_TILE + vector * LANES
            step = subtract(centre, load(columns, at))
            first = multiply_add(step, step, first)
            step = subtract(centre, load(columns, at + LANES))
            second = multiply_add(step, step, second)
            step = subtract(centre, load(columns, at + 2 * LANES))
            third = multiply_add(step, step, third)
            step = subtract(centre, load(columns, at + 3 * LANES))
            fourth = multiply_add(step, step, fourth)
        for offset, distances in enumerate((first, second, third, fourth)):
            bits = at_most(distances, inner)
            inside[vector + offset] |= bits
            sure += count_bits(bits)
            possible += count_bits(at_most(distances, outer))
    return sure, possible


@kernel
def list_members(
    tree: Tree,
    points: np.ndarray,
    centres: np.ndarray,
    squared_radius: np.ndarray,
    margin: float,
    starts: np.ndarray,
) -> np.ndarray:
    """Return the tree's rows inside the ball around each centre, given where each list starts."""
    members = np.empty(starts[-1], np.int32)
    box = np.empty((2, tree.axes), np.float32)
    queue = np.empty(len(tree.link) // LANES + 2 * LANES, np.int32)
    reach = np.empty(LANES, np.float32)
    rows = np.empty(LANES, np.int32)
    for centre in range(len(centres)):
        for axis in range(tree.axes):
            box[0, axis] = box[1, axis] = centres[centre, axis]
        reach[:] = min(squared_radius[centre] * (1 + margin) + UNDERFLOW, LARGEST_FLOAT)
        at = starts[centre]
        for leaf in queue[leaves_near(tree, box, reach, 0, queue)]:
            near = at_most(squared_gaps(tree.low, tree.low, leaf, box), load(reach, 0))
            pack(rows, 0, tree.link, leaf * LANES, near)
            for row in rows[: count_bits(near)]:
                if squared_distance(points, row, centres, centre) <= squared_radius[centre]:
                    members[at] = row
                    at += 1
    return members


@kernel
def neighbor_distances(points: np.ndarray, queries: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    """Return the float64 squared distance from each query to each of its neighbours."""
    distances = np.empty(nearest.shape)
    for query in range(len(nearest)):
        for i in range(nearest.shape[1]):
            distances[query, i] = squared_distance(points, nearest[query, i], queries, query)
    return distances
