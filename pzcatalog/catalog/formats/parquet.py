"""Parquet, with p(z) as one list column."""

import json
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from pzcatalog.catalog.formats import Format, RowBytes
from pzcatalog.catalog.formats.blocks import Blocks, Contents, regrouped
from pzcatalog.storage.files import atomic_file


def write(path: Path, contents: Contents, blocks: Blocks) -> str:
    """Write one slice."""
    schema = contents.schema.with_metadata({"pzcatalog": json.dumps({"grid": contents.grid._asdict()})})
    # Only p(z), which is mostly zeros, gains enough from compression to pay for it.
    options = {
        "compression": {"pofz.list.element": "snappy"},
        "use_dictionary": False,
        "write_statistics": list(contents.columns),
        "write_batch_size": 1 << 14,
    }
    with atomic_file(path) as file, pq.ParquetWriter(file, schema, **options) as writer:
        groups = regrouped((block.select(schema.names) for block in blocks()), 32 * contents.block_rows)
        writer.write(next(groups, schema.empty_table()))  # older Arrow cannot read a file with no row group
        for group in groups:
            writer.write(group)
    return file.checksum


def read(path: Path, contents: Contents) -> Iterator[pa.RecordBatch]:
    """Stream one slice."""
    with pq.ParquetFile(path, pre_buffer=False) as file:
        for block in file.iter_batches(8 * contents.block_rows, use_threads=False):
            yield block.cast(contents.schema).replace_schema_metadata()


FORMAT = Format(
    name="parquet", folder="parquet", suffix="parquet", write=write, read=read, row_bytes=RowBytes(45, 0.1, 4)
)
