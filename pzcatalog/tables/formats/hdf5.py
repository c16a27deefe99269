"""HDF5 tables: a group of equally long datasets, as in RAIL, or one compound dataset."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py

from pzcatalog.errors import InputError
from pzcatalog.tables.formats.base import (
    BATCH_ROWS,
    Batch,
    Piece,
    TableFile,
    choose_table,
    flat_names,
    row_pieces,
    split_name,
    to_arrow,
)
from pzcatalog.tables.paths import open_stored


class Hdf5File(TableFile):
    """Pieces are ranges of rows."""

    kind = "HDF5"

    def __init__(self, path: str, extension: str | None, extension_flag: str) -> None:
        self.path, self.units = path, {}
        with self._open() as file:
            nodes = [file]
            file.visititems(lambda _, node: nodes.append(node))
            tables = {node.name: shapes for node in nodes if len(shapes := _shapes(node)) > 1}
        if extension is None and "/photometry" in tables:
            extension = "photometry"
        self._node = choose_table(path, {name: [] for name in tables}, extension, extension_flag)
        shapes = tables[self._node]
        lengths = {shape[0]: name for name, shape in shapes.items()}
        if len(lengths) > 1:
            found = ", ".join(f"{name} has {length:,}" for length, name in lengths.items())
            raise InputError(f"{path}: the columns of {self._node} differ in length ({found}). Make them equal.")
        self.rows, self._stored = next(iter(lengths)), list(shapes)
        self.names = [flat for name, shape in shapes.items() for flat in flat_names(name, shape[1:])]

    def pieces(self, rows: int) -> list[Piece]:
        return row_pieces(self.rows, rows)

    def _read(self, piece: Piece, columns: list[str]) -> Iterator[Batch]:
        sources = {name: split_name(name, self._stored) for name in columns}
        with self._open() as file:
            node = file[self._node]
            column = node.fields if isinstance(node, h5py.Dataset) else node.get
            for part in row_pieces(piece.rows, BATCH_ROWS):
                rows = slice(piece.start + part.start, piece.start + part.stop)
                stored = {source: column(source)[rows] for source in {source for source, _ in sources.values()}}
                yield {name: to_arrow(stored[source], element) for name, (source, element) in sources.items()}

    @contextmanager
    def _open(self) -> Iterator[h5py.File]:
        with open_stored(self.path) as stream, h5py.File(stream) as file:
            yield file


def _shapes(node: Any) -> dict[str, tuple[int, ...]]:
    if isinstance(node, h5py.Dataset):
        fields = node.dtype.names if node.ndim == 1 else None
        return {name: node.shape + node.dtype[name].shape for name in fields or ()}
    members = node.items() if isinstance(node, h5py.Group) else ()
    return {name: d.shape for name, d in members if isinstance(d, h5py.Dataset) and d.ndim and not d.dtype.names}
