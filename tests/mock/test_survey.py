import numpy as np
import pandas as pd
import pytest
from support import cli

from pzcatalog.mock.population import observe, schechter, template_flux
from pzcatalog.mock.survey import mock_photometry, mock_training


def test_the_photometry_looks_like_sdss():
    galaxies = mock_photometry(30_000).to_pandas()
    assert galaxies["id"].is_unique
    assert galaxies["id"].min() > 2**53
    assert galaxies["r"].between(14, 22).all()
    assert galaxies["type"].between(1, 4).all()
    assert 0.3 < galaxies["redshift"].median() < 0.45
    by_slice = np.bincount((galaxies["ra"] // 1.5).astype(int), minlength=240)
    assert by_slice.max() > 2 * by_slice.mean()
    assert (by_slice == 0).any()


def test_the_surveys_have_table_1s_sizes_cuts_and_repeats():
    training = mock_training(0.02).to_pandas()
    sizes = training.groupby("survey", sort=False)["object"].agg(["nunique", "size"])
    assert (
        sizes.to_numpy().tolist()
        == np.round(0.02 * np.array([[531672] * 2, [2419, 31716], [1827, 23681], [11082, 51251]])).tolist()
    )
    assert (training.groupby("object")["redshift"].nunique() == 1).all()
    assert training["u"].nunique() > 0.99 * len(training)
    sdss, deep, limited, red = (rows for _, rows in training.drop_duplicates("object").groupby("survey", sort=False))
    assert (sdss.r <= 18).all()
    assert (deep.r - deep.i > 1.1).all()
    assert (limited[["u", "g"]] < 23).all(axis=None)
    assert (red.r - red.i - (red.g - red.r) / 8 >= 0.55).all()
    assert red.i.between(17.5, 19.8).all()


def test_the_luminosity_function_follows_appendix_b_and_is_never_negative():
    # At T = 1 and z = 0 the polynomials give M* = -19.792 and phi* = 5.685.
    assert schechter(np.array(-19.792), np.array(0.0), np.array(1.0)) == pytest.approx(0.4 * np.log(10) * 5.685 / np.e)
    assert schechter(np.array(-20.0), *np.meshgrid(np.linspace(0, 2, 30), np.linspace(1, 4, 30))).min() >= 0


def test_ellipticals_redden_with_redshift_as_observed():
    flux = template_flux(np.array([0.0, 0.3, 0.0]), np.array([1.0, 1.0, 4.0]))
    np.testing.assert_allclose(-2.5 * np.log10(flux[:, 1] / flux[:, 2]), [0.8, 1.6, 0.25], atol=0.15)


def test_errors_are_sky_dominated():
    rng = np.random.default_rng(0)
    errors = [observe(rng, np.full((20_000, 5), 10 ** (-0.4 * r)))[:, 2].std() for r in (18.0, 20.5)]
    assert errors[1] / errors[0] == pytest.approx(10, rel=0.05)


def test_the_command_is_seeded_and_spares_other_files(tmp_path):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        cli("mock", "--galaxies", 500, "--seed", seed, "--training-scale", 0.001, "--output", tmp_path / name)
    a, b, c = (pd.read_parquet(tmp_path / name / "photometry") for name in "abc")
    assert len(a) == 500
    assert a.equals(b)
    assert not a.equals(c)
    a.to_parquet(tmp_path / "a/training.parquet")
    assert "would be lost" in cli("mock", "--galaxies", 5, "--output", tmp_path / "a", code=2)
