import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import BANDS, DZ, GRID, brute_shares, brute_weights, normalised, survey

from pzcatalog.redshift import distributions
from pzcatalog.redshift.grid import Grid
from pzcatalog.redshift.pofz import WindowEstimator
from pzcatalog.redshift.space import Metric, Space
from pzcatalog.redshift.weights import effective_size, training_weights

TRAINING, PHOTOMETRY = survey(300, 1), survey(200, 2, faint=0.5)[BANDS].to_numpy()
MAGNITUDES, REDSHIFT = TRAINING[BANDS].to_numpy(), TRAINING["redshift"].to_numpy()


def estimate(redshift, weight, k=None, **options):
    points = np.arange(len(redshift), dtype=float)[:, None]
    estimator = WindowEstimator(
        Space(points, Metric()), np.array(redshift), np.array(weight, float), Grid(), k or len(points), **options
    )
    return estimator.estimate(np.zeros((1, 1)))


@settings(max_examples=60)
@given(
    size=st.integers(2, 300),
    steps=st.floats(0.3, 30),
    k=st.integers(1, 300),
    digits=st.sampled_from([1, 2, 6]),
    seed=st.integers(0, 99),
)
def test_window_shares_are_those_of_brute_force(size, steps, k, digits, seed):
    rng, grid, redshift = np.random.default_rng(seed), Grid(0.1, 0.9, size), REDSHIFT.round(digits)
    weight = rng.random(300) ** 8 * (rng.random(300) < 0.7)
    found = WindowEstimator(Space(MAGNITUDES, Metric()), redshift, weight, grid, k, steps * grid.dz).estimate(
        PHOTOMETRY[:40]
    )
    shares = brute_shares(MAGNITUDES, redshift, weight, PHOTOMETRY[:40], k, grid.centers, steps * grid.dz)
    np.testing.assert_allclose(found.pofz * found.window_scale[:, None], shares, atol=1e-4)
    np.testing.assert_array_equal(found.pofz == 0, shares == 0)
    np.testing.assert_allclose(found.pofz.sum(axis=1) * grid.dz, shares.any(axis=1), atol=1e-5)


def test_a_window_holds_its_lower_end_and_not_its_upper():
    assert np.flatnonzero(estimate([GRID[50] - 0.03], [1], window=0.06).pofz[0])[-1] == 50
    assert np.flatnonzero(estimate([GRID[50] + 0.03], [1], window=0.06).pofz[0])[0] == 51


def test_one_redshift_gives_a_flat_top_with_its_median_and_width():
    found = estimate([GRID[40] + DZ / 2], [1])
    np.testing.assert_allclose(found.pofz[0, 38:44] * DZ, [0, 0.25, 0.25, 0.25, 0.25, 0], atol=1e-7)
    assert (found.z_phot[0], found.z_err[0]) == pytest.approx((GRID[40] + DZ / 2, 0.34 * 4 * DZ), rel=1e-6)


@pytest.mark.parametrize(
    ("redshift", "weight", "k", "flags"),
    [
        ([0.5, 0.6, 0.7], [0, 0, 1], 2, 8),
        ([0.5, 2.0], [94, 6], 2, 16),
        ([0.5, 2.0], [96, 4], 2, 0),
        ([0.5, -0.005], [94, 6], 2, 16),
        ([0.5, 2.0, 1], [0, 0, 1], 2, 24),
    ],
)
def test_flags_follow_the_neighbours_weight(redshift, weight, k, flags):
    found = estimate(redshift, weight, k)
    assert found.flags[0] == flags
    assert found.pofz.sum() * DZ == pytest.approx(1)


def test_no_weight_on_the_grid_gives_zeros_and_a_flag():
    found = estimate([2.0, 3.0], [1, 1])
    assert not found.pofz.any()
    assert found.flags[0] == 16
    assert np.isnan([found.z_phot, found.z_err]).all()


@pytest.mark.parametrize("k", [1, 5, 100, 299, 300])
def test_weights_are_those_of_brute_force(k):
    rounded = MAGNITUDES.round(1)
    np.testing.assert_allclose(
        training_weights(Space(rounded, Metric()), PHOTOMETRY.round(1), k),
        brute_weights(rounded, PHOTOMETRY.round(1), k),
    )


def test_colours_are_one_magnitude_and_adjacent_differences_rounded_once():
    def colours(m):
        return np.column_stack([m[:, 2], -np.diff(m, axis=1)])

    space = Space(MAGNITUDES, Metric("colors", 2))
    np.testing.assert_array_equal(space.observables(PHOTOMETRY), colours(PHOTOMETRY).astype(np.float32))
    np.testing.assert_allclose(
        training_weights(space, PHOTOMETRY, 10), brute_weights(colours(MAGNITUDES), colours(PHOTOMETRY), 10)
    )


def test_a_galaxy_that_lacks_bands_is_matched_in_the_others():
    gapped, space, weight = PHOTOMETRY.copy(), Space(MAGNITUDES, Metric()), np.linspace(1, 2, 300)
    gapped[:50, 0] = gapped[30:80, 3] = np.nan
    found = WindowEstimator(space, REDSHIFT, weight, Grid(), 20).estimate(gapped).pofz
    for rows, bands in (
        (slice(30), [1, 2, 3, 4]),
        (slice(30, 50), [1, 2, 4]),
        (slice(50, 80), [0, 1, 2, 4]),
        (slice(80, None), range(5)),
    ):
        expected = brute_shares(MAGNITUDES[:, bands], REDSHIFT, weight, PHOTOMETRY[rows][:, bands], 20)
        np.testing.assert_allclose(found[rows], normalised(expected), atol=1e-5)


def test_quantiles_and_the_cumulative_undo_each_other():
    pofz, levels = np.random.default_rng(0).random((20, 100)), np.array([0, 0.2, 0.9, 1])
    for level, redshift in zip(levels, distributions.quantiles(pofz, Grid(), levels).T, strict=True):
        np.testing.assert_allclose(distributions.cumulative_at(pofz, Grid(), redshift), level, atol=1e-12)
    np.testing.assert_allclose(
        distributions.quantiles(np.ones((1, 10)), Grid(0.05, 0.95, 10), levels), [levels], atol=1e-12
    )


def test_effective_size_counts_equal_weights():
    assert effective_size(np.array([2.0, 2, 2, 0])) == 3
