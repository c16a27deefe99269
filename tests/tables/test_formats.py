import bz2
import functools
import gzip
import http.server
import lzma
import threading
import zipfile

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io import fits
from astropy.table import Table
from support import BANDS, survey

from pzcatalog import InputError
from pzcatalog.tables.formats import open_table, whole

GALAXIES = survey(300, 1)
CSV = GALAXIES.to_csv(index=False).encode()


def vector_table():
    return Table(
        {
            "OBJID": GALAXIES["id"],
            "RA": GALAXIES["ra"],
            "DEC": GALAXIES["dec"],
            "MAG": GALAXIES[BANDS].to_numpy(),
            "Z": GALAXIES["redshift"],
        }
    )


def write_rail(path):
    with h5py.File(path, "w") as file:
        for name, column in GALAXIES.items():
            file[f"photometry/{f'mag_{name}_lsst' if name in BANDS else name}"] = column.to_numpy()


def write_compound(path):
    with h5py.File(path, "w") as file:
        file["catalog"] = vector_table().as_array()


def write_zip(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("galaxies.csv", CSV)


def write_later_extension(path):
    fits.HDUList(
        [fits.PrimaryHDU(np.zeros((50, 50))), fits.ImageHDU(np.ones(999)), fits.table_to_hdu(vector_table())]
    ).writeto(path)


def write_lists(path):
    pq.write_table(
        pa.Table.from_pandas(GALAXIES.drop(columns=BANDS).assign(mag=GALAXIES[BANDS].to_numpy().tolist())), path
    )


def write_ascii_fits(path):
    columns = [
        fits.Column(name, "I20" if name == "id" else "D25.17", array=column.to_numpy())
        for name, column in GALAXIES.items()
    ]
    fits.TableHDU.from_columns(columns).writeto(path)


WRITERS = {
    "a.parquet": lambda path: GALAXIES.to_parquet(path, row_group_size=70),
    "lists.parquet": write_lists,
    "a.fits": lambda path: Table.from_pandas(GALAXIES).write(path),
    "vector.fits.gz": lambda path: vector_table().write(path),
    "later.fits": write_later_extension,
    "ascii.fits": write_ascii_fits,
    "rail.hdf5": write_rail,
    "compound.h5": write_compound,
    "a.csv": lambda path: path.write_bytes(CSV),
    "a.tsv": lambda path: GALAXIES.to_csv(path, sep="\t", index=False),
    "aligned.txt": lambda path: Table.from_pandas(GALAXIES).write(path, format="ascii.fixed_width", delimiter=None),
    "a.csv.gz": lambda path: path.write_bytes(gzip.compress(CSV)),
    "a.csv.bz2": lambda path: path.write_bytes(bz2.compress(CSV)),
    "a.csv.xz": lambda path: path.write_bytes(lzma.compress(CSV)),
    "a.csv.zst": lambda path: path.write_bytes(pa.compress(CSV, "zstd", asbytes=True)),
    "a.csv.zip": write_zip,
    "misnamed.fits": lambda path: path.write_bytes(gzip.compress(CSV)),
    "a.ecsv": lambda path: vector_table().write(path),
    "a.vot": lambda path: vector_table().write(path, format="votable"),
    "a.tbl": lambda path: Table.from_pandas(GALAXIES).write(path, format="ascii.ipac"),
}


def assert_is_the_survey(loaded):
    order = np.argsort(loaded.roles["id"])
    np.testing.assert_array_equal(loaded.galaxies.magnitudes[order], GALAXIES[BANDS])
    for role in ("id", "ra", "dec", "redshift"):
        np.testing.assert_array_equal(loaded.roles[role][order], GALAXIES[role])


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_rows_whole_or_in_pieces(name, tmp_path, read):
    WRITERS[name](path := tmp_path / name)
    assert_is_the_survey(read(path))
    table = open_table(str(path))
    (column,) = (each for each in table.names if each.lower() in ("id", "objid"))
    batches = (batch for piece in table.pieces(37) for batch in table.batches(piece, [column]))
    assert [int(cell) for batch in batches for cell in batch[column].to_pylist()] == list(GALAXIES["id"])


@pytest.mark.parametrize("name", [name for name in WRITERS if name not in ("aligned.txt", "a.tbl")])
def test_a_truncated_file_is_refused_by_name(name, tmp_path, read):
    WRITERS[name](path := tmp_path / name)
    content = path.read_bytes()
    cut = len(content) * 3 // 4
    path.write_bytes(content[: content.find(b"\n", cut) + 25 if name in ("a.csv", "a.tsv", "a.ecsv") else cut])
    with pytest.raises(InputError, match=rf"(?s){name}.*truncated"):
        read(path)


def test_a_parquet_file_that_was_rewritten_is_not_read_by_its_old_footer(tmp_path, read):
    GALAXIES[:100].to_parquet(path := tmp_path / "a.parquet", row_group_size=1)
    assert read(path).read == 100
    GALAXIES.to_parquet(path, row_group_size=2)
    assert_is_the_survey(read(path))


def test_a_probwts_table_gives_redshift_and_magnitudes(tmp_path, read):
    GALAXIES.assign(weight=1.0)[["redshift", "id", "weight", *BANDS]].to_csv(
        tmp_path / "train.dat", sep=" ", header=False, index=False
    )
    loaded = read(tmp_path / "train.dat")
    np.testing.assert_array_equal(loaded.galaxies.magnitudes, GALAXIES[BANDS])
    np.testing.assert_array_equal(loaded.roles["redshift"], GALAXIES["redshift"])


def test_another_table_without_a_header_is_not_taken_for_probwts(tmp_path, read):
    GALAXIES.to_csv(path := tmp_path / "a.dat", sep=" ", header=False, index=False)
    with pytest.raises(InputError, match="no header"):
        read(path)
    assert_is_the_survey(read(path, columns={name: f"col{place}" for place, name in enumerate(GALAXIES, start=1)}))


def test_several_tables_in_one_file_need_a_choice(tmp_path, read):
    tables = [fits.BinTableHDU(vector_table()[:5], name="STARS"), fits.BinTableHDU(vector_table(), name="GALAXIES")]
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(path := tmp_path / "a.fits")
    with pytest.raises(InputError, match="--photometry-extension among: 1 STARS, 2 GALAXIES"):
        read(path)
    assert_is_the_survey(read(path, photometry_extension="galaxies"))
    assert_is_the_survey(read(path, photometry_extension=2))


def test_folders_globs_and_repeats_name_each_file_once(tmp_path, read):
    (tmp_path / "deep").mkdir()
    GALAXIES[:100].to_csv(tmp_path / "part2.csv", index=False)
    GALAXIES[100:].rename(columns=str.upper).iloc[:, ::-1].to_parquet(tmp_path / "deep/part10.parquet")
    GALAXIES[:0].to_csv(tmp_path / "empty.csv", index=False)
    for name in ("_SUCCESS", ".hidden.csv", "README.txt"):
        (tmp_path / name).write_text("not a table")
    assert_is_the_survey(read(tmp_path))
    assert_is_the_survey(read([f"{tmp_path}/**/part*", tmp_path / "part2.csv"]))


@pytest.mark.parametrize("dropped", ["u", "ra", "id"])
def test_files_in_one_folder_whose_columns_differ_are_both_named(dropped, tmp_path, read):
    GALAXIES.to_csv(tmp_path / "first.csv", index=False)
    GALAXIES.drop(columns=dropped).to_csv(tmp_path / "second.csv", index=False)
    with pytest.raises(InputError, match=rf"(?=.*first.csv)(?=.*second.csv).*\b{dropped}\b"):
        read(tmp_path)


def test_urls_are_read_through_fsspec(tmp_path, read):
    GALAXIES.to_parquet(tmp_path / "a.parquet")
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(CSV))
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.write(tmp_path / "a.parquet", "a.parquet")
    assert_is_the_survey(read(f"zip://a.parquet::file://{tmp_path}/all.zip"))
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            for name in ("a.parquet", "a.csv.gz"):
                assert_is_the_survey(read(f"http://127.0.0.1:{server.server_port}/{name}"))
        finally:
            server.shutdown()


def test_a_format_that_cannot_stream_has_a_size_limit(tmp_path, read, monkeypatch):
    WRITERS["a.ecsv"](tmp_path / "a.ecsv")
    monkeypatch.setattr(whole, "MAX_WHOLE_BYTES", 1000)
    with pytest.raises(InputError, match="limit for ECSV"):
        read(tmp_path / "a.ecsv")
