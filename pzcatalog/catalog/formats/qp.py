"""The HDF5 layout of qp's "interp" ensembles, which RAIL and TXPipe read."""

from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
import pyarrow as pa

from pzcatalog.catalog.formats import Format, RowBytes
from pzcatalog.catalog.formats.blocks import (
    Blocks,
    Contents,
    pofz_of,
    regrouped,
    safe_name,
    text_widths,
    with_nulls,
    without_nulls,
)
from pzcatalog.storage.files import atomic_path, checksum


def write(path: Path, contents: Contents, blocks: Blocks) -> str | None:
    """Write one slice."""
    rows, widths = text_widths(contents, blocks, _stored)
    # Through a Python file, a full disk is an ordinary OSError and HDF5 takes no lock.
    with atomic_path(path) as temporary, temporary.open("w+b") as stream, h5py.File(stream, "w") as file:
        file["meta/pdf_name"], file["meta/pdf_version"] = np.array([b"interp"]), np.array([0])
        file["meta/xvals"] = contents.grid.centers[None]
        pofz = file.create_dataset("data/yvals", (rows, contents.grid.size), np.float32)
        ancillary = {}
        for name, kind in contents.columns.items():
            dtype = f"S{widths[name]}" if kind == "string" else pa.type_for_alias(kind).to_pandas_dtype()
            ancillary[name] = file.create_dataset(f"ancil/{safe_name(name)}", (rows,), dtype)
        start = 0
        for block in regrouped(blocks(), 8 * contents.block_rows):
            span, start = slice(start, start + len(block)), start + len(block)
            pofz[span] = pofz_of(block)
            for name, dataset in ancillary.items():
                dataset[span] = _stored(block[name])
    return checksum(path)


def read(path: Path, contents: Contents) -> Iterator[pa.RecordBatch]:
    """Stream one slice."""
    with path.open("rb") as stream, h5py.File(stream) as file:
        for start in range(0, len(file["data/yvals"]), step := 8 * contents.block_rows):
            stored = {name: file[f"ancil/{safe_name(name)}"][start : start + step] for name in contents.columns}
            columns = {
                name: pa.array(v.tolist()) if v.dtype.kind == "S" else with_nulls(v) for name, v in stored.items()
            }
            yield contents.block(columns, file["data/yvals"][start : start + step])


def _stored(column: pa.Array) -> np.ndarray:
    if column.type == pa.string():
        return np.array(column.fill_null("").cast(pa.binary()).to_pylist(), "S")
    return without_nulls(column)


FORMAT = Format("qp", "qp", "hdf5", write, read, RowBytes(40, 4))
