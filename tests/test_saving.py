import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
from support import BANDS, contents_of

import pzcatalog
from pzcatalog import Estimator, InputError


def assert_same(first, second):
    for ours, theirs in zip(first, second, strict=True):
        np.testing.assert_array_equal(ours, theirs)


def dusty(table):
    """A table that is misread unless columns, codes and dust are all given."""
    dust = np.linspace(0, 0.5, len(table))
    columns = {f"psf_{band}": table[band] + 1 for band in BANDS} | {f"model_{b}": table[b] + dust for b in BANDS}
    columns |= {f"extinction_{band}": dust for band in BANDS}
    columns["model_u"] = columns["model_u"].mask(table.index % 9 == 0, 11.0)
    return table.drop(columns=BANDS).assign(**columns)


READING = {"columns": "mag=model_{band}", "deredden": True, "undetected": "11"}


@pytest.mark.parametrize("name", ["weights", pytest.param("guided", marks=pytest.mark.slow)])
def test_a_saved_estimator_gives_the_same_pofz_when_loaded_pickled_or_built_with(name, tables, build, tmp_path):
    training, photometry = dusty(tables.training), dusty(tables.photometry)
    training.loc[[0, 5], "redshift"] = np.nan
    fitted = Estimator(estimator=name, neighbors=30, grid=(0, 1.5, 61), **READING).fit(training, photometry=photometry)
    fitted.save(tmp_path / "saved")
    loaded, expected = Estimator.load(tmp_path / "saved"), fitted.predict(photometry)
    for other in (loaded, pickle.loads(pickle.dumps(loaded)), pickle.loads(pickle.dumps(fitted))):
        assert_same(other.predict(photometry), expected)
        assert_same((other.grid, other.weights), (fitted.grid, fitted.weights))
    assert (len(loaded.weights), loaded.weights[0], loaded.weights[5]) == (400, 0, 0)
    assert len(pickle.dumps(loaded)) < 5000
    assert all(np.load(file, allow_pickle=False) is not None for file in (tmp_path / "saved").glob("*.npy"))
    build(tmp_path / "out", training=(), photometry=photometry, model=tmp_path / "saved", format="parquet")
    rows = photometry.sort_values("ra").index
    np.testing.assert_allclose(pzcatalog.open_catalog(tmp_path / "out").select().pofz, expected.pofz[rows], atol=1e-5)


def test_a_catalogs_model_reads_its_own_kind_of_table_as_the_build_did(tables, build, tmp_path):
    photometry = dusty(tables.photometry)
    build(tmp_path / "out", training=dusty(tables.training), photometry=photometry, format="parquet", **READING)
    loaded, expected = Estimator.load(tmp_path / "out"), pzcatalog.open_catalog(tmp_path / "out").select().pofz
    np.testing.assert_array_equal(loaded.predict(photometry.sort_values("ra")).pofz, expected)
    ordered = tables.photometry.sort_values("ra")
    plain, detected = loaded.with_settings(deredden=False), ordered.index % 9 > 0
    plain.save(tmp_path / "plain")
    for estimator in (plain, Estimator.load(tmp_path / "plain")):
        np.testing.assert_allclose(estimator.predict(ordered).pofz[detected], expected[detected], atol=1e-5)


def test_another_grid_needs_no_new_fit(tables):
    regridded = Estimator().fit(tables.training).with_settings(grid=(0, 2, 41))
    expected = Estimator(grid=(0, 2, 41)).fit(tables.training).predict(tables.photometry)
    assert_same(pickle.loads(pickle.dumps(regridded)).predict(tables.photometry), expected)
    with pytest.raises(InputError, match="cannot change after a fit"):
        regridded.with_settings(prune=True)
    with pytest.raises(InputError, match="make a new Estimator"):
        regridded.fit(tables.training)


def test_saving_replaces_only_a_saved_estimator(tables, built, tmp_path):
    estimator = Estimator().fit(tables.training)
    Estimator(rescale=True).fit(tables.training).save(tmp_path / "saved")
    (tmp_path / "saved/notes.npy").write_text("mine")
    sent = pickle.dumps(Estimator.load(tmp_path / "saved"))
    estimator.save(tmp_path / "saved")
    assert not (tmp_path / "saved/factor.npy").exists()
    assert (tmp_path / "saved/notes.npy").read_text() == "mine"
    with pytest.raises(InputError, match="has changed since"):
        pickle.loads(sent).predict(tables.photometry)
    shutil.copytree(built, tmp_path / "catalog")
    for folder, name in {"theirs": "model.json", "rare": "training.limits.npy"}.items():
        (tmp_path / folder).mkdir()
        (tmp_path / folder / name).write_text("mine")
    before = contents_of(tmp_path)
    for path in ("theirs", "rare", "catalog", "catalog/model", "saved/notes.npy"):
        with pytest.raises(InputError, match=r"(another|Give) path"):
            estimator.save(tmp_path / path)
    assert contents_of(tmp_path) == before


@pytest.mark.integration
def test_a_loaded_estimator_runs_in_dask_and_lsdb_partitions(built, tables, client):
    import dask.dataframe

    lsdb = pytest.importorskip("lsdb")
    estimator = Estimator.load(built)

    def add_redshift(table, estimator):
        return table.assign(z_phot=estimator.predict(table).z_phot)

    expected = pd.Series(estimator.predict(tables.photometry).z_phot, tables.photometry["id"])
    frame = dask.dataframe.from_pandas(tables.photometry, npartitions=3)
    catalog = lsdb.from_dataframe(tables.photometry, margin_threshold=None)
    for lazy in (
        frame.map_partitions(add_redshift, estimator),
        catalog.map_partitions(add_redshift, estimator).to_dask_dataframe(),
    ):
        found = client.compute(lazy).result()
        assert len(found) == 900
        np.testing.assert_array_equal(found["z_phot"], expected[found["id"].to_numpy("int64")])
