"""Parquet, with p(z) as one list column."""

import json
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from pzcatalog.catalog.formats import Format, RowBytes
from pzcatalog.catalog.formats.blocks import Blocks, Contents, regrouped
from pzcatalog.catalog.parquet_lists import write_with_lists
from pzcatalog.storage.files import atomic_file


def write(path: Path, contents: Contents, blocks: Blocks) -> str:
    """Write one slice."""
    schema = contents.schema.with_metadata({"pzcatalog": json.dumps({"grid": contents.grid._asdict()})})
    with atomic_file(path) as file:
        groups = regrouped((block.select(schema.names) for block in blocks()), 32 * contents.block_rows)
        write_with_lists(file, schema, "pofz", groups)
    return file.checksum


def read(path: Path, contents: Contents) -> Iterator[pa.RecordBatch]:
    """Stream one slice."""
    with pq.ParquetFile(path, pre_buffer=False) as file:
        for block in file.iter_batches(8 * contents.block_rows, use_threads=False):
            yield block.cast(contents.schema).replace_schema_metadata()


FORMAT = Format(
    name="parquet", folder="parquet", suffix="parquet", write=write, read=read, row_bytes=RowBytes(45, 0.1, 4)
)
