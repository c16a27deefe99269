import json
import shutil

import numpy as np
import pandas as pd
import pytest
from support import GRID, cli, pofz_of, read_dat

from pzcatalog.analysis import score


def test_a_study_will_not_write_into_a_catalog(built, tables):
    assert "a catalog" in cli("nz", *tables.flags, "--output", built, code=2)


def test_photoz_measures_a_users_own_column(tables, tmp_path):
    rng = np.random.default_rng(0)
    for name, table in (("t", tables.training), ("p", tables.photometry)):
        table.assign(mine=table["redshift"] + rng.normal(0.02, 0.05, len(table))).to_csv(
            tmp_path / f"{name}.csv", index=False
        )
    flags = [
        "--training",
        tmp_path / "t.csv",
        "--photometry",
        tmp_path / "p.csv",
        "--truth",
        tmp_path / "p.csv",
        "--grid",
        "0.05:1.15:12",
    ]
    assert "own column" in cli("photoz", *flags, "--columns", "photoz=mine", "--output", tmp_path / "out")
    results = json.loads((tmp_path / "out/photoz.json").read_text())
    assert results["errors"]["weighted"] == pytest.approx({"bias": 0.02, "scatter": 0.054, "sigma68": 0.054}, abs=0.008)
    assert results["nne_sigma68"]["weighted"] == pytest.approx(1, abs=0.15)
    assert results["nz"]["weights"]["ks"] < 0.1
    assert pd.read_parquet(tmp_path / "out/photoz.parquet")["id"].equals(tables.photometry["id"])
    assert "network" in cli("photoz", *flags)


def test_validation_against_truth_scores_what_a_build_gives(built, tables, tmp_path):
    tables.photometry[["id", "redshift"]][::-1].to_csv(tmp_path / "truth.csv", index=False)
    printed = cli("validate", *tables.flags, "--truth", tmp_path / "truth.csv", "--output", tmp_path / "out")
    results = json.loads((tmp_path / "out/validation.json").read_text())
    default = next(
        each
        for each in results["candidates"]
        if each["flags"] == "--estimator weights --observables magnitudes --neighbors 100"
    )
    expected = score(pofz_of(read_dat(built).loc[tables.photometry["id"]]), GRID, tables.photometry["redshift"])
    assert default["scores"] == pytest.approx(expected, abs=2e-3)
    assert len(default["by_magnitude"]) == 4
    assert "Recommended, by CDE loss: --estimator guided" in printed


def test_validating_a_catalog_puts_the_scores_in_its_report(built, tmp_path):
    cli("validate", copy := shutil.copytree(built, tmp_path / "copy"), "--no-guided")
    assert "5-fold weighted cross-validation" in (copy / "report.html").read_text()
    assert "OK" in cli("verify", copy)


def test_cross_validation_is_not_flattered_by_repeat_observations(tables, tmp_path):
    scrambled = tables.training.assign(redshift=np.random.default_rng(0).permutation(tables.training["redshift"]))
    pd.concat([scrambled] * 10).assign(id=range(4000)).to_csv(tmp_path / "t.csv", index=False)
    cli("validate", "--training", tmp_path / "t.csv", tables.flags[1], "--no-guided", "--output", tmp_path / "out")
    assert (
        min(each["scores"]["nmad"] for each in json.loads((tmp_path / "out/validation.json").read_text())["candidates"])
        > 0.1
    )


def test_cross_validation_predicts_the_true_nmad_of_sdss_within_a_tenth(data, tmp_path):
    flags = ["--training", data / "sdss/training.csv", "--photometry", data / "sdss/photometry.csv", "--no-guided"]
    cli("validate", *flags, "--output", tmp_path / "predicted")
    cli("validate", *flags, "--output", tmp_path / "true", "--truth", data / "sdss/truth.csv")
    predicted, true = (
        json.loads((tmp_path / name / "validation.json").read_text())["candidates"] for name in ("predicted", "true")
    )
    np.testing.assert_allclose(
        *([each["scores"]["nmad"] for each in results] for results in (predicted, true)), rtol=0.1
    )
