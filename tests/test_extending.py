import numpy as np
import pytest
from astropy.table import Table
from support import manifest_of

import pzcatalog
from pzcatalog import registry
from pzcatalog.estimators.method import Method
from pzcatalog.settings import METHOD, Stage, declaration, setting_names


@pytest.fixture
def toys(monkeypatch):
    monkeypatch.setitem(registry.ESTIMATORS, "prior", "toys.toy_estimator:PriorEstimator")
    monkeypatch.setitem(registry.FORMATS, "arrow", "toys.toy_format:FORMAT")


def test_an_estimator_and_a_format_from_outside_need_one_module_and_one_line_each(toys, build, tables, tmp_path):
    build(out := tmp_path / "out", estimator="prior", format="arrow", chunk_rows=300)
    galaxies, prior = pzcatalog.open_catalog(out).select(), Table.read(out / "nz.ecsv")["weighted"]
    assert sorted(galaxies.table["id"]) == list(tables.photometry["id"])
    np.testing.assert_allclose(galaxies.pofz, np.tile(prior, (900, 1)), atol=1e-5)
    assert len(list((out / "arrow").glob("pofz.ra*.arrows"))) == 240
    assert pzcatalog.verify(out) == []
    assert manifest_of(out)["statistics"]["drawn"] == 900

    assert "fit" not in build(tmp_path / "subset", model=out, training=None, sample=0.1, format="arrow").timings
    np.testing.assert_array_equal(pzcatalog.open_catalog(tmp_path / "subset").select().pofz[0], galaxies.pofz[0])
    in_memory = pzcatalog.Estimator(estimator="prior").fit(tables.training, photometry=tables.photometry)
    np.testing.assert_array_equal(in_memory.predict(tables.photometry).pofz, galaxies.pofz)


def test_every_method_setting_is_stored_with_a_model_and_says_what_it_affects():
    assert set(Method._fields) == set(setting_names(METHOD))
    assert [name for name in Method._fields if declaration(name).affects == Stage.NOTHING] == []
