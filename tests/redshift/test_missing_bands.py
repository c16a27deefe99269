import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st
from support import BANDS, brute_inside, brute_nearest, brute_radii, survey

from pzcatalog.redshift import space as spaces
from pzcatalog.redshift.space import Metric, Space
from pzcatalog.redshift.weights import photometric_counts, recoverable


def observables(magnitudes, bands, metric):
    seen = magnitudes[:, bands]
    if metric.observables == "magnitudes":
        return seen
    return np.column_stack([seen[:, np.abs(bands - metric.reference).argmin()], -np.diff(seen, axis=1)])


def gapped_sample(bands, size, blank, digits, seed):
    rng = np.random.default_rng(seed)
    training, photometry = (
        (rng.normal(20, spread, (rows, 1)) + rng.normal(0, spread / 3, (rows, bands))).round(digits)
        for rows, spread in ((size, 1), (60, 1.7))
    )
    missing = rng.random(photometry.shape) < blank
    missing[np.arange(60), rng.integers(bands, size=60)] = False
    return training, np.where(missing, np.nan, photometry)


cases = given(
    kind=st.sampled_from(["magnitudes", "colors"]),
    bands=st.integers(2, 9),
    size=st.sampled_from([7, 16, 17, 300]),
    blank=st.sampled_from([0.1, 0.4, 0.8]),
    seed=st.integers(0, 999),
)


def answers(space, photometry, k):
    found = np.empty((len(photometry), k), int)
    for rows, nearest in space.neighbors(space.locate(photometry), k):
        found[rows] = np.sort(nearest, axis=1)
    return found, recoverable(space, photometry)


@settings(max_examples=40)
@cases
def test_neighbours_counts_and_cover_are_those_of_brute_force_in_each_galaxys_own_bands(kind, seed, **case):
    training, photometry = gapped_sample(**case, digits=6, seed=seed)
    space = Space(training, metric := Metric(kind, seed % case["bands"]))
    (nearest, covered), counts = answers(space, photometry, 6), np.zeros(len(training), int)
    for row, galaxy in enumerate(photometry):
        bands = np.flatnonzero(~np.isnan(galaxy))
        points, query = observables(training, bands, metric), observables(galaxy[None], bands, metric)
        assert list(nearest[row]) == sorted(brute_nearest(points, query, 6)[0])
        assert covered[row] == brute_inside(points, brute_radii(points, 5), query).any()
        if len(bands) < len(galaxy):
            counts[nearest[row]] += 1
        else:
            counts += brute_inside(points, brute_radii(points, 6), query)[0]
    np.testing.assert_array_equal(photometric_counts(space, photometry, 6), counts)


@settings(max_examples=25)
@cases
def test_an_index_of_their_own_changes_no_answer_even_among_ties(kind, seed, **case):
    training, photometry = gapped_sample(**case, digits=1, seed=seed)
    space = Space(training, Metric(kind, seed % case["bands"]))
    singly = answers(space, photometry, 5)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(spaces, "_FEWEST_FOR_AN_INDEX", 1)
        patch.setattr(spaces, "_TRAINING_ROWS_A_GALAXY", 1000)
        np.testing.assert_equal(answers(space, photometry, 5), singly)


def test_faint_galaxies_that_lack_a_band_count_in_a_builds_nz(build, tmp_path):
    photometry = survey(2000, 2)
    truth, is_faint = photometry["redshift"], photometry["r"] > 19
    photometry.loc[is_faint, BANDS[0]] = np.nan
    build(tmp_path / "out", training=survey(1500, 1), photometry=photometry, neighbors=10)
    nz = Table.read(tmp_path / "out/nz.ecsv")
    assert truth.mean() - truth[~is_faint].mean() > 0.08
    assert np.average(nz["z_low"] + nz["z_high"], weights=nz["weighted"]) / 2 == pytest.approx(truth.mean(), abs=0.01)
