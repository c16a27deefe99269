"""Depths are compared, and matched, on surveys whose noise is known."""

import numpy as np
import pytest
from scipy.stats import ks_2samp
from surveys import BANDS, blanked, observe, population, survey

from pzcatalog.observations import Observations
from pzcatalog.redshift.depth import compare_depths, noisy_copies
from pzcatalog.redshift.noise import fit_noise, typical_errors


def test_the_noise_model_recovers_sky_shot_noise_and_floor():
    flux = np.geomspace(10, 1e6, 2000, dtype="f4")[:, None]
    error = np.sqrt(30**2 + 2 * flux + (0.01 * flux) ** 2)
    noise = fit_noise(Observations(31.4 - 2.5 * np.log10(flux), flux, error))
    np.testing.assert_allclose(typical_errors(noise, flux), error, rtol=0.01)


def test_errors_give_each_bands_gap():
    gaps = np.array([1.5, 0, 0.5, 0, -1])
    comparison = compare_depths(survey(3000, 26, 1)[0], survey(5000, 26 - gaps, 2)[0])
    np.testing.assert_allclose(comparison.gap, gaps, atol=0.06)
    assert comparison.unlike_errors.tolist() == (gaps != 0).tolist()
    assert comparison.describe(BANDS) == (
        "The photometry is shallower than the training set by 1.5 mag in u, 0.5 mag in r. "
        "The photometry is deeper than the training set by 1.0 mag in z."
    )


@pytest.mark.parametrize("parts", [["flux", "flux_error"], []])
@pytest.mark.parametrize(("size", "faintest"), [(60, 24.5), (3000, 24.5), (3000, 23), (3000, 20)])
def test_brighter_or_fewer_spectra_are_no_mismatch(parts, size, faintest):
    for seed in range(3):
        training, photometry = survey(size, 25, seed, faintest)[0], survey(4000, 25, 9 + seed)[0]
        assert compare_depths(training.only(parts), photometry.only(parts)).describe(BANDS) == ""


def test_without_errors_non_detections_show_a_gap():
    training, photometry = survey(3000, 26, 1)[0], survey(5000, np.array([24.5, 26, 26, 26, 26]), 2)[0]
    comparison = compare_depths(training.only([]), photometry.only([]))
    assert comparison.shallower.tolist() == [True, False, False, False, False]
    assert "undetected" in comparison.describe(BANDS)
    assert compare_depths(photometry.only([]), training.only([])).deeper[0]


def test_copies_look_like_the_same_galaxies_in_the_shallow_survey():
    truth, _ = population(6000, 1)
    photometry, expected = survey(6000, 24.5, 2)[0], observe(truth, 24.5, 3)
    copies = noisy_copies(observe(truth, 26, 4), photometry, np.arange(6000), 0).observations
    np.testing.assert_allclose(
        np.isinf(copies.magnitudes).mean(axis=0), np.isinf(expected.magnitudes).mean(axis=0), atol=0.02
    )
    assert ks_2samp(copies.flux_error[:, 1], expected.flux_error[:, 1]).statistic < 0.04
    pull = ((copies.flux - 10 ** (-0.4 * (truth - 31.4))) / copies.flux_error)[truth < 24]
    assert pull.std() == pytest.approx(1, abs=0.03)


def test_a_copys_errors_do_not_tell_its_field():
    truth, redshift = population(4000, 1)
    training = observe(truth, np.where(redshift > 0.6, 27, 24)[:, None], 2)
    copies = noisy_copies(training, survey(4000, 25, 3)[0], np.arange(4000), 0).observations
    assert abs(np.corrcoef(copies.flux_error[:, 2], redshift)[0, 1]) < 0.06


def test_at_equal_depth_copies_only_lose_bands_as_the_photometry_does():
    training, source = blanked(survey(3000, 25, 1)[0], 0.1, 1), np.arange(3000).repeat(2)
    copies = noisy_copies(training, blanked(survey(3000, 25, 2)[0], 0.3, 2), source, 0).observations
    kept = ~np.isnan(copies.magnitudes)
    assert kept.mean() == pytest.approx(0.7, abs=0.02)
    np.testing.assert_array_equal(copies.flux[kept], training.flux[source][kept])


def test_a_shallow_corner_of_the_survey_is_matched_too():
    truth, _ = population(5000, 2)
    photometry = observe(truth, np.where(np.arange(5000) < 300, 24, 26)[:, None], 2)
    copies = noisy_copies(survey(3000, 26, 1)[0], photometry, np.arange(3000), 0).observations
    assert (copies.flux_error[:, 2] > 100).mean() == pytest.approx(0.06, abs=0.02)
