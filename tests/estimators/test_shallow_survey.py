"""The guided estimator and validate, where the spectra lie in a deeper field than the survey."""

import json

import numpy as np
import pandas as pd
import pytest
from support import GRID, cli
from surveys import BANDS, blanked, observe, population, survey

import pzcatalog
from pzcatalog.analysis import score

pytestmark = [pytest.mark.integration, pytest.mark.xdist_group("shallow")]


def table(galaxies, redshift):
    """Write non-detections as 99, with the magnitude of the 1 sigma limit as their error."""
    undetected = np.isposinf(galaxies.magnitudes)
    with np.errstate(divide="ignore"):
        errors = np.where(
            undetected, 31.4 - 2.5 * np.log10(galaxies.flux_error), 1.0857 * galaxies.flux_error / galaxies.flux
        )
    columns = dict(zip(BANDS, np.where(undetected, 99, galaxies.magnitudes).T, strict=True))
    columns |= {f"{band}_err": column for band, column in zip(BANDS, errors.T, strict=True)}
    return pd.DataFrame({"id": np.arange(len(redshift)), "ra": 10.0, "dec": 0.0, **columns, "redshift": redshift})


def scores(estimator, photometry):
    found = estimator.predict(photometry)
    kept = np.isfinite(found.z_phot)
    return score(found.pofz[kept], GRID, photometry["redshift"][kept])


def guided(training, photometry):
    return pzcatalog.Estimator(estimator="guided").fit(training, photometry=photometry)


@pytest.fixture(scope="module")
def wide():
    return table(*survey(3000, 24.7, 2))


@pytest.fixture(scope="module")
def fitted(wide):
    """Only the deeper of the two fields has distant galaxies, so their errors would give them away."""
    truth, redshift = population(800, 1)
    return guided(table(observe(truth, np.where(redshift > 0.6, 28, 26.5)[:, None], 3), redshift), wide)


def test_pofz_is_calibrated_at_the_surveys_depth(fitted, wide):
    found = scores(fitted, wide)
    assert found["pit_ks"] < 0.06
    assert found["coverage_68"] == pytest.approx(0.68, abs=0.05)
    assert abs(found["mean_z_bias"]) < 0.02


def test_a_table_without_errors_still_gets_an_honest_pofz(fitted, wide):
    assert scores(fitted, wide[[*BANDS, "redshift"]])["coverage_68"] == pytest.approx(0.68, abs=0.07)


def test_errors_sharpen_pofz_in_an_uneven_survey():
    def uneven(size, seed):
        truth, redshift = population(size, seed)
        return table(observe(truth, 25.5, seed, scatter=0.8), redshift)

    training, photometry = uneven(800, 1), uneven(2000, 2)
    with_errors, without = (
        scores(guided(training[columns], photometry[columns]), photometry[columns])
        for columns in (training.columns, [*BANDS, "redshift"])
    )
    assert with_errors["cde_loss"] < 1.03 * without["cde_loss"]


@pytest.mark.slow
def test_bands_may_be_missing_in_both_tables():
    training, photometry = (
        table(blanked(galaxies, 0.2, 0), redshift) for galaxies, redshift in (survey(800, 26, 1), survey(2000, 26, 2))
    )
    assert scores(guided(training, photometry), photometry)["pit_ks"] < 0.06


def test_validate_predicts_the_scatter_at_the_surveys_depth(wide, tmp_path):
    table(*survey(3000, 27, 1)).drop(columns=["ra", "dec"]).to_csv(tmp_path / "deep.csv", index=False)
    wide.to_csv(tmp_path / "wide.csv", index=False)
    flags = ["--training", tmp_path / "deep.csv", "--photometry", tmp_path / "wide.csv", "--no-guided"]
    assert "at the photometry's depth" in cli("validate", *flags, "--output", tmp_path / "predicted")
    cli("validate", *flags, "--output", tmp_path / "true", "--truth", tmp_path / "wide.csv")
    predicted, true = (
        [each["scores"]["nmad"] for each in json.loads((tmp_path / name / "validation.json").read_text())["candidates"]]
        for name in ("predicted", "true")
    )
    np.testing.assert_allclose(predicted, true, rtol=0.15)


@pytest.mark.slow
def test_a_reused_model_is_warned_of_only_on_photometry_shallower_than_its_own(build, wide, tmp_path):
    deep, reuse = table(*survey(200, 27, 1)), {"training": (), "model": tmp_path / "first"}
    build(tmp_path / "first", training=deep, photometry=wide, estimator="guided")
    same = build(tmp_path / "same", photometry=table(*survey(1000, 24.7, 3)), **reuse).warnings
    shallower = build(tmp_path / "shallower", photometry=table(*survey(1000, 24, 3)), **reuse).warnings
    assert [any("without --model" in warning for warning in each) for each in (same, shallower)] == [False, True]
    assert "at the photometry's depth" in cli("validate", tmp_path / "first", "--no-guided", "--folds", 2)


@pytest.mark.parametrize(
    ("training_lacks", "photometry_lacks"),
    [("_err$", "none"), ("none", "_err$"), ("u_err", "z_err"), ("^[ugiz]", "^[ugiz]")],
)
def test_either_table_may_lack_columns(training_lacks, photometry_lacks, wide):
    training = table(*survey(200, 24.7, 1))
    training, photometry = (
        each.drop(columns=each.filter(regex=pattern).columns.difference(["id"]))
        for each, pattern in ((training, training_lacks), (wide[:1000], photometry_lacks))
    )
    bands = [band for band in BANDS if band in training]
    estimator = pzcatalog.Estimator(estimator="guided", bands=bands).fit(training, photometry=photometry)
    assert scores(estimator, photometry)["coverage_68"] == pytest.approx(0.68, abs=0.12)
