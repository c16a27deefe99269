"""What earlier releases stored still opens. The archives were written by those releases, and are never remade."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table
from support import ROOT, cli

import pzcatalog
from pzcatalog.settings import load_settings


@pytest.fixture
def folders(tmp_path):
    """Releases with the last rolled back, a study, and the settings files of 1.0."""
    shutil.unpack_archive(ROOT / "tests/format-1-folders.tar.xz", tmp_path, filter="data")
    return tmp_path


@pytest.mark.parametrize("name", ["weights", "guided"])
@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_catalog_and_model_still_open_and_give_their_pofz(version, name, build, tmp_path):
    shutil.unpack_archive(ROOT / f"tests/format-{version}.tar.xz", tmp_path, filter="data")
    stored, photometry = tmp_path / name, tmp_path / "photometry.parquet"
    assert pzcatalog.verify(stored) == []
    assert "Wrote" in cli("report", stored)
    build(tmp_path / "again", training=None, photometry=photometry, model=stored, carry="type")
    again = pzcatalog.open_catalog(tmp_path / "again").select()
    assert sorted(again.table["id"]) == list(pd.read_parquet(photometry)["id"])
    for file_format in pzcatalog.open_catalog(stored).manifest["formats"]:
        galaxies = pzcatalog.open_catalog(stored, format=file_format).select(ids=again.table["id"])
        galaxies = galaxies[np.argsort(galaxies.table["ra"].to_numpy())]  # not every format is in that order
        if file_format == "quantiles":
            np.testing.assert_allclose(galaxies.quantiles([0.16, 0.84]), again.quantiles([0.16, 0.84]), atol=2e-3)
        else:
            np.testing.assert_allclose(galaxies.pofz, again.pofz, atol=5e-3)
        columns = ["id", "ra"] if file_format == "dr7" else ["id", "ra", "flags", "type"]
        assert galaxies.table[columns].equals(again.table[columns])


def test_the_releases_of_format_1_keep_their_history(folders):
    assert "rolled back" in cli("release", folders / "build.toml")
    assert len(pzcatalog.open_catalog(folders / "site/current")) == 39
    assert "Rolled back" in cli("release", folders / "build.toml", "--rollback")
    assert len(pzcatalog.open_catalog(folders / "site/current").select()) == 38
    assert cli("status", folders / "site").count("rolled back") == 2
    cli("release", folders / "build.toml", "--force", "--keep", 1)
    (left,) = (folders / "site/releases").iterdir()
    assert (len(pzcatalog.open_catalog(left)), pzcatalog.verify(left)) == (40, [])


def test_a_model_of_format_1_remembers_that_it_was_dereddened(folders, build):
    stored = pzcatalog.open_catalog(folders / "site/current")
    build(folders / "again", training=None, photometry=folders / "photometry.csv", model=stored.path)
    np.testing.assert_array_equal(pzcatalog.open_catalog(folders / "again").select().pofz[:39], stored.select().pofz)


def test_a_study_of_format_1_can_be_run_again_in_its_folder_with_the_same_result(folders):
    before = Table.read(folders / "study/means.ecsv")
    cli("nz", folders / "build.toml", "--output", folders / "study", "--bootstrap", 0, "--grid", "0:1.2:7")
    after = Table.read(folders / "study/means.ecsv")
    assert list(after["sample"]) == list(before["sample"])
    for name in ("galaxies", "mean", "summed_mean"):
        np.testing.assert_allclose(after[name], before[name], rtol=1e-6)


def test_every_setting_of_the_first_template_still_loads(folders):
    text = re.sub(r"(?m)^# (?!scheduler)(\w+ = )", r"\1", (folders / "template.toml").read_text())
    (folders / "template.toml").write_text(text)
    assert len(load_settings(folders / "template.toml").model_fields_set) == len(re.findall(r"(?m)^\w+ = ", text)) == 50
