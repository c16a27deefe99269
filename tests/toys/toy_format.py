"""A format from outside the package: Arrow's own stream."""

import pyarrow as pa

from pzcatalog.catalog.formats import Format, RowBytes
from pzcatalog.storage.files import atomic_file


def write(path, contents, blocks):
    with atomic_file(path) as file, pa.ipc.new_stream(file, contents.schema) as writer:
        for block in blocks():
            writer.write_batch(block.select(contents.schema.names))
    return file.checksum


def read(path, contents):
    yield from pa.ipc.open_stream(path.read_bytes())


FORMAT = Format(name="arrow", folder="arrow", suffix="arrows", write=write, read=read, row_bytes=RowBytes(40, 4))
