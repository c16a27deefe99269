"""Where pandas keeps a DataFrame's columns in HDF5.

Some names and all text are pickled. Unpickling can run code, so they are read off the pickle's instructions instead.
"""

import pickletools
from typing import Any, NamedTuple

import h5py
import numpy as np

_TEXT = {"UNICODE", "BINUNICODE", "SHORT_BINUNICODE", "BINUNICODE8"}
_NUMBERS = {"INT", "LONG", "BININT", "BININT1", "BININT2", "LONG1", "FLOAT", "BINFLOAT"}
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False}


class Stored(NamedTuple):
    """Where one column is."""

    dataset: str
    shape: tuple[int, ...]  # of the column: its rows, and then a cell's shape
    field: str | None = None  # of a compound dataset
    place: int | None = None  # in a block of columns
    is_pickled: bool = False
    categories: str | None = None  # the dataset of the values that the column's numbers stand for


def frame_columns(node: Any) -> dict[str, Stored] | None:
    """Return the columns of a group that pandas wrote, with its index if that has a name."""
    kind = _text(node.attrs.get("pandas_type", "")) if isinstance(node, h5py.Group) else ""
    if kind == "frame" and all(axis in node or f"{axis}_label0" in node for axis in ("axis0", "axis1")):
        return _fixed(node)
    return _table(node) if kind == "frame_table" else None


def pickled_cells(dataset: h5py.Dataset) -> list[Any]:
    """Return the cells of a pickled block of text or plain numbers, row by row."""
    return _plain_values(dataset[0].tobytes(), only_first_list=True)


def _fixed(group: h5py.Group) -> dict[str, Stored]:
    index, columns = group["axis1" if "axis1" in group else "axis1_label0"], {}
    if "value_type" in index.attrs:  # an empty frame holds a dummy cell
        return {name: Stored(index.name, (0,)) for name in _names(group, "axis0")}
    if "axis1" in group and (name := _name_of(index)):
        columns[name] = Stored(index.name, index.shape)
    for level, labels in _levels(group, "axis1"):
        if name := _name_of(level):
            columns[name] = Stored(labels.name, labels.shape, categories=level.name)
    for block in range(int(group.attrs["nblocks"])):
        values = group[f"block{block}_values"]
        is_pickled = _text(values.attrs.get("PSEUDOATOM", "")) == "object"
        for place, item in enumerate(_names(group, f"block{block}_items")):
            columns[item] = Stored(values.name, index.shape, None, place, is_pickled)
    return columns


def _name_of(index: h5py.Dataset) -> str | None:
    name = _text(index.attrs.get("name", "N."))
    return None if name == "N." else name  # the pickle of None


def _levels(group: h5py.Group, axis: str) -> list[tuple[h5py.Dataset, h5py.Dataset]]:
    """Return each level of a MultiIndex: its distinct values, and each row's place among them."""
    count = int(group.attrs.get(f"{axis}_nlevels", 0))
    return [(group[f"{axis}_level{level}"], group[f"{axis}_label{level}"]) for level in range(count)]


def _names(group: h5py.Group, axis: str) -> list[str]:
    """Return columns' names. Those with several levels are joined, so that (mag, r) is mag_r."""
    if axis in group:
        return [_text(name) for name in group[axis]]
    parts = [level[()][labels[()]] for level, labels in _levels(group, axis)]
    return ["_".join(filter(None, map(_text, name))) for name in zip(*parts, strict=True)]


def category_values(dataset: h5py.Dataset, places: np.ndarray) -> np.ndarray:
    """Return the values at some places of a categorical column or an index's level. A negative place is missing."""
    if "value_type" in dataset.attrs or not (places >= 0).any():
        return np.ma.masked_all(len(places))
    start, stop = int(places[places >= 0].min()), int(places.max()) + 1
    if _text(dataset.attrs.get("PSEUDOATOM", "")) == "object":
        cells = [None if cell is None else str(cell) for cell in pickled_cells(dataset)]
        if len(cells) < stop:
            raise ValueError("its index holds pickled Python objects")
        values = np.array(cells[start:stop], object)
    else:
        values = dataset[start:stop]["values"] if dataset.dtype.names else dataset[start:stop]
    return np.ma.masked_array(values[np.maximum(places.astype(np.int64) - start, 0)], places < 0)


def _table(group: h5py.Group) -> dict[str, Stored]:
    table, columns = group["table"], {}
    described = _plain_values(bytes(group.attrs["info"]))
    if "index_name" in described and (name := described[described.index("index_name") + 1]):
        columns[str(name)] = Stored(table.name, table.shape, "index")
    for field in table.dtype.names[1:]:
        has_categories = _text(table.attrs.get(f"{field}_meta", "")) == "category"
        categories = f"{group.name}/meta/{field}/meta/table" if has_categories else None
        for place, item in enumerate(_plain_values(bytes(table.attrs[f"{field}_kind"]))):
            columns[str(item)] = Stored(table.name, table.shape, field, place, categories=categories)
    return columns


def _plain_values(pickled: bytes, only_first_list: bool = False) -> list[Any]:
    """Return the strings, numbers and Nones that a pickle holds, in order."""
    values: list[Any] = []
    memo: dict[Any, Any] = {}
    last, is_collecting = None, not only_first_list
    for operation, argument, _ in pickletools.genops(pickled):
        name = operation.name
        if name == "MEMOIZE" or name.endswith("PUT"):
            memo[len(memo) if name == "MEMOIZE" else argument] = last
        elif name in _TEXT or name in _NUMBERS or name in _CONSTANTS or name.endswith("GET"):
            last = memo.get(argument) if name.endswith("GET") else _CONSTANTS.get(name, argument)
            values += [None if last != last else last] if is_collecting else []  # NaN is a missing cell
        elif name != "FRAME":
            last, is_collecting = None, is_collecting or name == "EMPTY_LIST"
    return values


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes | np.bytes_) else str(value)
