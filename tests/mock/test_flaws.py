import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from support import cli

from pzcatalog.errors import InputError
from pzcatalog.mock.clustering import draw_density
from pzcatalog.mock.survey import SPECTRA, Flaws, mock_training, write_mock


def complete(scale=0.08, **flaws):
    return mock_training(scale, 0, SPECTRA["complete"], Flaws(**flaws)).to_pandas()


def test_a_fields_sample_variance_is_as_surveys_find_and_falls_with_its_area():
    rng = np.random.default_rng(0)
    small, large = (np.array([draw_density(rng, area)[100:120].mean() for _ in range(500)]) for area in (0.1, 2.0))
    assert small.mean() == pytest.approx(1, abs=0.04)
    assert 0.1 < large.std() < 0.75 * small.std() < 0.3  # of counts from z = 0.5 to 0.6


def test_clustered_spectra_lie_in_small_fields_whose_redshifts_differ_by_more_than_chance():
    def chi_square(table):
        counts = np.array([np.histogram(part, 20, (0.2, 0.6))[0] for part in np.split(table["redshift"].values, 4)])
        return (counts.var(axis=0, ddof=1) / counts.mean(axis=0)).mean()

    clustered = complete(field_area=0.5)
    assert chi_square(complete()) < 1.6
    assert chi_square(clustered) > 5
    assert np.ptp(clustered["dec"][:2000]) == pytest.approx(2 * np.sqrt(0.5 / np.pi), rel=0.05)


def test_failures_remove_distant_galaxies_and_wrong_redshifts_come_from_other_lines():
    whole, failed, wrong = complete(), complete(failed=0.3), complete(wrong=0.1)
    assert len(failed) / len(whole) == pytest.approx(0.7, abs=0.02)
    assert failed.query("r > 21.5")["redshift"].mean() < whole.query("r > 21.5")["redshift"].mean() - 0.05
    ratio = (1 + wrong["redshift"]) / (1 + whole["redshift"])
    assert wrong["wrong"].mean() == pytest.approx(0.1, abs=0.015)
    assert (ratio != 1).equals(wrong["wrong"])
    assert np.isclose(ratio, 6563 / 3727).any()
    assert (wrong["redshift"] > 0).all()


def test_the_command_takes_the_flaws_and_replaces_its_own_files(tmp_path):
    flags = ["--galaxies", 100, "--spectra", "complete", "--output", tmp_path]
    cli("mock", *flags)
    (tmp_path / "photometry/.mine.parquet.tmp").write_text("mine")
    cli("mock", *flags, "--field-area", 1, "--failure-rate", 0.5, "--wrong-rate", 0.2)
    training = pd.read_parquet(tmp_path / "training.parquet")
    assert len(training) == pytest.approx(250, abs=40)
    assert training["wrong"].any()
    assert training["dec"].round(-1).nunique() <= 8
    assert (tmp_path / "photometry/.mine.parquet.tmp").read_text() == "mine"


def link(path, target):
    path.rename(target)
    path.symlink_to(target)


@pytest.mark.parametrize(
    "change",
    [
        lambda at: (at / "photometry/mine.parquet.tmp").write_text("mine"),
        lambda at: (at / "photometry/copy.parquet").write_bytes((at / "photometry/part-00000.parquet").read_bytes()),
        lambda at: pq.write_table(pq.read_table(at / "training.parquet")[:9], at / "training.parquet"),
        lambda at: link(at / "photometry", at / "elsewhere"),
        lambda at: link(at / "training.parquet", at / "elsewhere"),
        lambda at: (at / "photometry/folder").mkdir(),
    ],
)
def test_a_mock_never_replaces_what_the_user_made_or_changed(change, tmp_path):
    def contents():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    write_mock(50, tmp_path, 0, 0.001, surveys=SPECTRA["complete"])
    change(tmp_path)
    before = contents()
    with pytest.raises(InputError, match="another --output"):
        write_mock(50, tmp_path, 1)
    assert contents() == before
