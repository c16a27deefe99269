import numpy as np
import pytest
from support import BANDS, brute_inside, brute_radii, brute_weights, survey

from pzcatalog.redshift.bootstrap import Extras, Reweighting, bootstrap_nz, sky_patches
from pzcatalog.redshift.resampler import Resampler

TRAINING, PHOTOMETRY = survey(150, 1), survey(250, 2, faint=0.5)[BANDS].to_numpy()
MAGNITUDES, REDSHIFT, EDGES = TRAINING[BANDS].to_numpy(), TRAINING["redshift"].to_numpy(), np.linspace(0, 1.2, 7)


@pytest.mark.parametrize(
    ("k", "depth", "digits", "drawn"),
    [(5, None, 4, 150), (5, 3, 4, 150), (3, None, 0, 150), (40, 8, 1, 150), (5, None, 4, 4)],
)
def test_a_resample_gets_the_weights_of_searching_it_afresh(k, depth, digits, drawn):
    training, photometry, rng = MAGNITUDES.round(digits), PHOTOMETRY.round(digits), np.random.default_rng(k)
    resampler = Resampler(training, photometry, k, depth)
    for _ in range(5):
        rows, others = rng.integers(150, size=drawn), rng.integers(250, size=250)
        radii = brute_radii(training[rows], k)
        inside = [
            brute_inside(training[rows], radii, each).sum(axis=0) for each in (photometry[others], training[rows])
        ]
        copies = (np.bincount(each, minlength=size).astype(np.uint8) for each, size in ((rows, 150), (others, 250)))
        np.testing.assert_allclose(resampler.weights(*copies), np.bincount(rows, inside[0] / (inside[1] - 1), 150))


def test_errors_agree_with_a_naive_bootstrap():
    rng, naive = np.random.default_rng(1), []
    for _ in range(600):
        rows, others = rng.integers(150, size=150), rng.integers(250, size=250)
        naive.append(
            np.histogram(
                REDSHIFT[rows], EDGES, weights=brute_weights(MAGNITUDES[rows], PHOTOMETRY[others], 5), density=True
            )[0]
        )
    found = bootstrap_nz(MAGNITUDES, REDSHIFT, PHOTOMETRY, EDGES, resamples=3000)
    np.testing.assert_allclose(found.nz.mean(axis=0), np.mean(naive, axis=0), atol=0.04)
    np.testing.assert_allclose(found.error[:4], np.std(naive, axis=0)[:4], rtol=0.12)
    np.testing.assert_allclose(found.correlation[:4, :4], np.corrcoef(np.array(naive).T[:4]), atol=0.15)


def test_repeat_observations_shrink_the_error_unless_objects_are_drawn_whole():
    objects = np.repeat(np.arange(150), 8)
    repeated = MAGNITUDES[objects] + np.random.default_rng(0).normal(0, 0.05, (1200, 5))
    spreads = [
        bootstrap_nz(
            repeated, REDSHIFT[objects], PHOTOMETRY, EDGES, k=40, resamples=200, training_groups=groups
        ).mean_redshift.std()
        for groups in (None, objects)
    ]
    assert spreads[1] > 1.1 * spreads[0]


def test_the_seed_decides_the_result():
    first, again, other = (
        bootstrap_nz(MAGNITUDES, REDSHIFT, PHOTOMETRY, EDGES, resamples=5, seed=seed).nz for seed in (1, 1, 2)
    )
    assert (first == again).all()
    assert (first != other).any()


def test_patches_have_about_the_area_asked_for():
    rng = np.random.default_rng(0)
    patches = sky_patches(rng.uniform(0, 360, 200_000), np.degrees(np.arcsin(rng.uniform(-1, 1, 200_000))), 10)
    assert len(np.unique(patches)) == pytest.approx(41_253 / 100, rel=0.02)


def test_weights_count_in_the_balls_and_a_galaxy_that_lacks_a_band_is_shared_among_its_neighbours():
    rng = np.random.default_rng(0)
    completeness, weight, nearest = rng.uniform(1, 3, 150), rng.uniform(0, 2, 251), np.array([[3, 4, 9]], np.int32)
    radii = brute_radii(MAGNITUDES, 5)
    balls = brute_inside(MAGNITUDES, radii, MAGNITUDES)
    expected = (
        weight[:250] @ brute_inside(MAGNITUDES, radii, PHOTOMETRY) / 5 * completeness / (completeness @ balls / 6)
    )
    expected[nearest[0]] += weight[250] * completeness[nearest[0]] / completeness[nearest[0]].sum()
    found = Reweighting(MAGNITUDES, PHOTOMETRY, 5, None, None, Extras(completeness, weight, (nearest,))).weights()
    np.testing.assert_allclose(found, expected)
