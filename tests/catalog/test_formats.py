import shutil
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from astropy.table import Table
from support import BANDS, DZ, GRID, brute_shares, brute_weights, differing_files, normalised, survey

import pzcatalog

pytestmark = [pytest.mark.integration, pytest.mark.xdist_group("hats")]  # importing hats takes many seconds
HATS = ["hats"] if find_spec("hats") else []  # it does not install beside the oldest dependencies
FORMATS = ["dat", "parquet", "fits", "qp", "dr7", "qp-ordered", "quantiles", *HATS]
NOTES = ["plain", "two words", "é\n#%", "", "-", "<script>"]


@pytest.fixture(scope="module")
def photometry():
    galaxies = survey(300, 2).drop(columns="redshift")
    objid = 2 << 59 | 301 << 48 | 752 << 32 | 2 << 29 | 505 << 16
    count = pd.array([None, 2**62 + 1, -5] * 100, "Int64")
    return galaxies.assign(
        id=objid + np.arange(300),
        ra=np.linspace(61.6, 64.4, 300),
        flags=np.arange(300),
        count=count,
        **{"my note": NOTES * 50},
    )


@pytest.fixture(scope="module")
def shares(tables, photometry):
    weight = brute_weights(tables.training[BANDS], photometry[BANDS], 100)
    return brute_shares(tables.training[BANDS], tables.training["redshift"], weight, photometry[BANDS])


@pytest.fixture(scope="module")
def catalog(build, photometry, tmp_path_factory):
    build(
        output := tmp_path_factory.mktemp("formats") / "catalog",
        photometry=photometry,
        format=FORMATS,
        carry="flags,count,my note,r",
    )
    return output


@pytest.mark.parametrize("file_format", FORMATS)
def test_every_format_reads_back_the_same(file_format, catalog, photometry, shares):
    galaxies = pzcatalog.open_catalog(catalog, format=file_format).select()
    if file_format == "quantiles":  # no more can be misplaced than lies between two quantiles
        assert np.abs((galaxies.pofz - normalised(shares)).cumsum(axis=1) * DZ).max() < 0.098
    else:
        np.testing.assert_allclose(galaxies.pofz, normalised(shares), atol=1e-4)
    pd.testing.assert_frame_equal(
        galaxies.table[["id", "ra", "dec"]], photometry[["id", "ra", "dec"]], check_exact=True
    )
    if file_format != "dr7":
        for ours, theirs in {"input_flags": "flags", "count": "count", "my note": "my note", "r": "r"}.items():
            assert galaxies.table[ours].astype(str).tolist() == photometry[theirs].astype(str).tolist()


def test_all_formats_verify_and_do_not_depend_on_chunks(catalog, build, photometry, tmp_path):
    assert pzcatalog.verify(catalog) == []
    stages = build(
        tmp_path / "split", photometry=photometry[::-1], format=FORMATS, carry="flags,count,my note,r", chunk_rows=37
    ).timings
    assert "join" in stages
    differing = differing_files(catalog, tmp_path / "split")
    assert differing == ["model/model.json", "qp-ordered/pofz.hdf5"]  # both record the order of the input


def test_pandas_and_dask_open_the_parquet(catalog, photometry, shares):
    import dask.dataframe

    table = pd.read_parquet(catalog / "parquet")
    assert list(table)[:7] == ["id", "ra", "dec", "z_phot", "z_err", "flags", "pofz"]
    assert table["id"].equals(photometry["id"])
    np.testing.assert_allclose(np.stack(table["pofz"]), normalised(shares), atol=1e-5)
    assert sorted(dask.dataframe.read_parquet(catalog / "parquet")["id"].compute(scheduler="sync")) == list(
        photometry["id"]
    )


def test_astropy_opens_the_fits_with_its_grid(catalog, photometry, shares):
    with fits.open(catalog / "fits/pofz.ra04h1.fits") as hdus:
        hdus.verify("exception")
        np.testing.assert_array_equal(hdus["GRID"].data["z"], GRID)
    table = Table.read(catalog / "fits/pofz.ra04h1.fits", hdu=1)
    assert list(table["id"]) == list(photometry["id"][:150])
    assert list(table["count"].mask[:3]) == [True, False, False]
    np.testing.assert_allclose(table["pofz"], normalised(shares[:150]), atol=1e-5)
    assert len(Table.read(catalog / "fits/pofz.ra00h0.fits", hdu=1)) == 0


def test_qp_opens_the_ensembles(catalog, photometry, shares):
    import qp

    ensemble = qp.read(str(catalog / "qp/pofz.ra04h1.hdf5"))
    assert list(ensemble.ancil["id"]) == list(photometry["id"][:150])
    assert list(ensemble.ancil["object_id"]) == list(photometry["id"][:150])
    np.testing.assert_allclose(normalised(ensemble.pdf(GRID)), normalised(shares[:150]), atol=1e-4)
    np.testing.assert_allclose(ensemble.ancil["zmode"], ensemble.mode(GRID).ravel(), atol=1e-6)
    np.testing.assert_allclose(ensemble.ancil["zmean"], normalised(shares[:150]) @ GRID * DZ, atol=1e-5)


def test_point_estimates_come_on_request_and_carried_names_give_way(build, catalog, photometry, shares, tmp_path):
    clashing = ["z_mean", "input_z_mean", "zmode", "object_id", "quantiles", "p007", *["Npix"] * len(HATS)]
    carried = {name: np.arange(300) + 1000 * number for number, name in enumerate(clashing)}
    formats = ["dat", "qp-ordered", "quantiles", *HATS]
    table = photometry.assign(**carried)
    build(tmp_path / "out", photometry=table, columns="id=id", format=formats, point_estimates=True, carry=clashing)
    pofz, edges = normalised(shares), np.append(GRID - DZ / 2, GRID[-1] + DZ / 2)
    below = np.pad(pofz.cumsum(axis=1) * DZ, ((0, 0), (1, 0)))
    assert "z_mean" not in pzcatalog.open_catalog(catalog).select().table
    for name in formats:
        found = pzcatalog.open_catalog(tmp_path / "out", format=name).select().table
        np.testing.assert_allclose(found["z_mean"], pofz @ GRID * DZ, atol=1e-5)
        at_mode = pofz[np.arange(300), np.rint((found["z_mode"] - GRID[0]) / DZ).astype(int)]
        np.testing.assert_allclose(at_mode, pofz.max(axis=1), rtol=1e-5)
        for column, level in {"z_low95": 0.025, "z_low68": 0.16, "z_high68": 0.84, "z_high95": 0.975}.items():
            reached = [np.interp(z, edges, row) for z, row in zip(found[column], below, strict=True)]
            np.testing.assert_allclose(reached, level, atol=1e-4)
        renamed = ["input_input_z_mean", "input_z_mean", *(f"input_{column}" for column in clashing[2:])]
        assert [found[column][0] for column in renamed] == [values[0] for values in carried.values()]


def test_dr7_has_the_released_names_and_113_columns(catalog, photometry, shares):
    assert {"pofz.ra0.0h.dat", "pofz.ra18.0h.dat", "pofz.ra23.9h.dat"} < {
        path.name for path in (catalog / "dr7").iterdir()
    }
    rows = pd.read_csv(catalog / "dr7/pofz.ra4.2h.dat", sep=" ", header=None)
    assert rows.shape == (150, 113)
    assert list(rows.iloc[0, :5]) == [752, 301, 2, 505, 150]
    assert list(rows[10]) == list(photometry["id"][150:])
    assert list(rows[9]) == list(photometry["r"][150:] > 20)
    np.testing.assert_allclose(rows.iloc[:, 13:], shares[150:], atol=1e-6)


def test_text_ids_survive_every_format_and_dr7_takes_fields_from_the_input(build, photometry, tmp_path):
    ids = [f"{note}|{number}" for number, note in enumerate(photometry["my note"])]
    build(tmp_path / "out", photometry=photometry.assign(id=ids, RUN=94, camcol=6), format=FORMATS)
    assert all(
        list(pzcatalog.open_catalog(tmp_path / "out", format=each).select().table["id"]) == ids for each in FORMATS
    )
    assert (tmp_path / "out/dr7/pofz.ra4.2h.dat").read_text().startswith("94 0 6 0 0 ")
    assert list(pzcatalog.open_catalog(tmp_path / "out").select(ids=[ids[2]]).table["id"]) == [ids[2]]


def test_hats_import_takes_our_parquet_and_we_take_its_catalogs(catalog, photometry, build, client, tmp_path):
    from hats_import import ImportArguments, pipeline_with_client

    photometry.drop(columns="count").to_parquet(tmp_path / "photometry.parquet")
    for name, files in {
        "ours": sorted((catalog / "parquet").iterdir())[39:44],
        "theirs": [tmp_path / "photometry.parquet"],
    }.items():
        arguments = ImportArguments(
            output_artifact_name=name, output_path=tmp_path, input_file_list=files, file_reader="parquet",
            highest_healpix_order=1, progress_bar=False, skymap_alt_orders=None,
        )  # fmt: skip
        with client.as_current():
            pipeline_with_client(arguments, client)
    imported = pd.concat(map(pd.read_parquet, (tmp_path / "ours/dataset").glob("Norder=*/*/*.parquet")))
    assert sorted(imported["id"]) == list(photometry["id"])
    np.testing.assert_allclose(np.stack(imported["pofz"]).sum(axis=1) * DZ, 1, atol=1e-5)
    build(tmp_path / "out", photometry=tmp_path / "theirs")
    np.testing.assert_allclose(
        *(pzcatalog.open_catalog(each).select().pofz for each in (tmp_path / "out", catalog)), atol=6e-5
    )


@pytest.mark.parametrize(
    "name",
    [
        "parquet/pofz.ra04h1.parquet",
        "fits/pofz.ra04h1.fits",
        "qp/pofz.ra04h1.hdf5",
        "dr7/pofz.ra4.1h.dat",
        "quantiles/pofz.ra04h1.parquet",
        "qp-ordered/pofz.hdf5",
        *(f"{name}/pofz/dataset/Norder=0/Dir=0/Npix=0.parquet" for name in HATS),
    ],
)
def test_a_damaged_file_is_named_in_any_format(name, catalog, tmp_path):
    path = shutil.copytree(catalog, tmp_path / "copy") / name
    changed = bytearray(path.read_bytes())
    changed[len(changed) // 2] ^= 1
    path.write_bytes(changed)
    with pytest.raises(pzcatalog.BuildError, match=f"{path.name} is damaged"):
        pzcatalog.open_catalog(tmp_path / "copy", format=name.split("/")[0].replace("pofz", "dat")).select()
    path.write_bytes(path.read_bytes()[:7001])
    problems = pzcatalog.verify(tmp_path / "copy")
    assert len(problems) == 2
    assert all(problem.startswith(name) for problem in problems)
