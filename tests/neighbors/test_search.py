import itertools
import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from llvmlite.binding import get_host_cpu_features
from support import brute_inside, brute_nearest, brute_radii

from pzcatalog.neighbors.backends import ScipyIndex, recall
from pzcatalog.neighbors.index import TiledIndex
from pzcatalog.neighbors.tiles import tile_order

KINDS = ["smooth", "rounded", "duplicates", "outliers", "identical", "tiny", "clumps"]


def cloud(kind, size, axes, rng):
    points = rng.normal(20, 1, (size, axes))
    if kind == "rounded":
        points = points.round(1)
    elif kind == "duplicates" and size:
        points = points[rng.integers(max(1, size // 4), size=size)]
    elif kind == "outliers":
        points[rng.random(size) < 0.05] *= rng.choice([-500, 1e6, 1e12])
    elif kind == "identical":
        points[:] = 20
    elif kind == "tiny":
        points = (points - 20) * 1e-22
    elif kind == "clumps":
        points = rng.integers(3, size=(size, 1)) * 5 + (points - 20) * 10.0 ** rng.integers(-5, 1, (size, 1))
    return points.astype(np.float32)


cases = given(
    kind=st.sampled_from(KINDS),
    axes=st.integers(1, 12),
    size=st.sampled_from([1, 2, 15, 16, 17, 100, 256, 257, 700]),
    queries=st.sampled_from([0, 1, 31, 33, 129, 300]),
    share=st.sampled_from([0, 0.01, 0.15, 0.6, 1]),
    seed=st.integers(0, 2**32),
)


def problem(kind, axes, size, queries, share, seed):
    rng = np.random.default_rng(seed)
    points, asked = cloud(kind, size, axes, rng), cloud(kind, queries, axes, rng)
    asked[: min(size, queries) // 3] = points[: min(size, queries) // 3]
    return points, asked, max(1, round(share * size))


@pytest.mark.parametrize("backend", [TiledIndex, ScipyIndex])
@settings(max_examples=250)
@cases
@example(kind="rounded", axes=5, size=700, queries=300, share=1, seed=0)
@example(kind="outliers", axes=3, size=5000, queries=300, share=0.002, seed=1)
def test_neighbours_are_those_of_brute_force_with_ties_to_the_earlier_row(backend, **case):
    points, queries, k = problem(**case)
    np.testing.assert_array_equal(backend(points).nearest(queries, k), brute_nearest(points, queries, k))


@pytest.mark.parametrize("backend", [TiledIndex, ScipyIndex])
@settings(max_examples=150)
@cases
@example(kind="duplicates", axes=5, size=100, queries=300, share=1, seed=0)
def test_radii_counts_and_cover_are_those_of_brute_force(backend, **case):
    points, queries, k = problem(**case)
    index, radii = backend(points), brute_radii(points, k)
    np.testing.assert_allclose(index.ball_radii(k), radii, rtol=1e-14)
    scan, inside = index.scan(index.ball_radii(k), queries), brute_inside(points, radii, queries)
    np.testing.assert_array_equal(scan.counts, inside.sum(axis=0))
    np.testing.assert_array_equal(scan.covered, inside.any(axis=1))


@settings(max_examples=40)
@cases
def test_ball_members_are_those_of_brute_force(**case):
    centres, points, k = problem(**case | {"queries": max(case["queries"], 1)})
    starts, members = TiledIndex(points).members(centres, radii := brute_radii(centres, k))
    found = [sorted(members[start:stop]) for start, stop in itertools.pairwise(starts)]
    assert found == [list(np.flatnonzero(ball)) for ball in brute_inside(centres, radii, points).T]


@pytest.mark.parametrize("k", [3, 69_999])
def test_more_candidates_than_sixteen_bits_count_are_searched_exactly(k):
    rng = np.random.default_rng(0)
    points, queries = cloud("smooth", 70_000, 5, rng), cloud("smooth", 4, 5, rng) * [[1], [1], [1e6], [1]]
    np.testing.assert_array_equal(TiledIndex(points).nearest(queries, k), brute_nearest(points, queries, k))


@pytest.mark.parametrize("axes", [2, 5, 6, 56])
@pytest.mark.parametrize("thickness", [0, 1e-6, 1e-4, 1e-2])
def test_points_on_a_thin_shell_are_told_apart(axes, thickness):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(600, axes))
    points *= (1 + thickness * rng.random((600, 1))) / np.linalg.norm(points, axis=1, keepdims=True)
    points, centre = points.astype(np.float32), np.zeros((1, axes), np.float32)
    for k in (1, 100, 599):
        np.testing.assert_array_equal(TiledIndex(points).nearest(centre, k), brute_nearest(points, centre, k))
    radius = np.array([np.median((points.astype(float) ** 2).sum(axis=1))])
    covered = TiledIndex(centre).scan(radius, points).covered
    np.testing.assert_array_equal(covered, brute_inside(centre, radius, points)[:, 0])


def test_neighbours_come_in_one_order_however_queries_are_tiled():
    rng = np.random.default_rng(0)
    index, queries = TiledIndex(cloud("rounded", 3000, 3, rng)), cloud("rounded", 500, 3, rng)
    together = {
        row: list(found)
        for rows, nearest in index.blocks(queries, 40)
        for row, found in zip(rows, nearest, strict=True)
    }
    assert all(list(next(index.blocks(queries[[row]], 40))[1][0]) == together[row] for row in range(500))


def test_tiles_are_a_permutation_and_do_not_overlap_on_a_line():
    values = np.random.default_rng(0).normal(size=(1000, 1))
    order = tile_order(values)
    assert sorted(order) == list(range(1000))
    assert [sorted(values[order[i : i + 32], 0]) for i in range(0, 1000, 32)] == [
        list(np.sort(values[:, 0])[i : i + 32]) for i in range(0, 1000, 32)
    ]


@pytest.mark.parametrize(
    ("queries", "k", "message"),
    [([[np.nan, 0]], 1, "finite"), ([[1e30, 0]], 1, "finite"), ([[0, 0, 0]], 1, r"\(1, 3\)"), ([[0, 0]], 4, "k = 4")],
)
def test_queries_with_no_answer_are_refused(queries, k, message):
    with pytest.raises(ValueError, match=message):
        TiledIndex(np.eye(3)[:, :2]).nearest(np.array(queries), k)


@pytest.mark.parametrize("features", ["", pytest.param("+avx,+avx2", marks=pytest.mark.slow)])
@pytest.mark.integration
def test_the_kernels_are_exact_on_a_processor_with_narrower_vectors(features, tmp_path):
    if features and not get_host_cpu_features().get("avx2"):
        pytest.skip("this processor cannot run AVX2")
    script = (
        "import numpy as np, support; from pzcatalog.neighbors.index import TiledIndex\n"
        "points = np.random.default_rng(0).normal(size=(900, 5)).round(1)\n"
        "assert (TiledIndex(points).nearest(points, 30) == support.brute_nearest(points, points, 30)).all()"
    )
    generic = {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CPU_FEATURES": features,
        "NUMBA_CACHE_DIR": str(tmp_path),
        "PYTHONPATH": ":".join(sys.path),
    }
    subprocess.run([sys.executable, "-c", script], env=os.environ | generic, check=True)


def test_recall_is_the_share_of_true_neighbours_found():
    class HalfBlind(TiledIndex):
        def nearest(self, queries, k):
            return super().nearest(queries, 2 * k)[:, ::2]

    points = cloud("smooth", 200, 3, np.random.default_rng(0))
    assert recall(HalfBlind(points), points, 10) == pytest.approx(0.5)
