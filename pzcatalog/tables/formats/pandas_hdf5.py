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
    if kind == "frame" and "axis0" in node and "axis1" in node:
        return _fixed(node)
    return _table(node) if kind == "frame_table" else None


def pickled_cells(dataset: h5py.Dataset) -> list[Any]:
    """Return the cells of a pickled block of text or plain numbers, row by row."""
    return _plain_values(dataset[0].tobytes(), only_first_list=True)


def _fixed(group: h5py.Group) -> dict[str, Stored]:
    index, columns = group["axis1"], {}
    if "value_type" in index.attrs:  # an empty frame holds a dummy cell
        return {_text(name): Stored(index.name, (0,)) for name in group["axis0"]}
    if (name := _text(index.attrs.get("name", "N."))) != "N.":  # the pickle of None
        columns[name] = Stored(index.name, index.shape)
    for block in range(int(group.attrs["nblocks"])):
        values = group[f"block{block}_values"]
        is_pickled = _text(values.attrs.get("PSEUDOATOM", "")) == "object"
        for place, item in enumerate(group[f"block{block}_items"]):
            columns[_text(item)] = Stored(values.name, index.shape, None, place, is_pickled)
    return columns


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
