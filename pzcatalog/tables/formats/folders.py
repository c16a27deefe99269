"""Columns that are kept in the names of folders, such as tract=9813/, as Hive, Spark and pandas partition tables."""

import re
from pathlib import Path, PurePosixPath
from urllib.parse import unquote

import pyarrow as pa

from pzcatalog.tables.formats.base import TableFile

_NULL = "__HIVE_DEFAULT_PARTITION__"


def with_folder_columns(table: TableFile, given: str) -> TableFile:
    """Add the columns that are named by the folders between a PATH and one of its files."""
    root = (
        given if "://" in given.removeprefix("file://") else Path(given.removeprefix("file://")).expanduser().absolute()
    )
    folders, named = PurePosixPath(table.path).parts[:-1], PurePosixPath(root).parts
    depth = next((i for i, pair in enumerate(zip(folders, named, strict=False)) if pair[0] != pair[1]), len(named))
    pairs = (folder.partition("=") for folder in folders[depth:])
    texts = {unquote(name): unquote(text) for name, equals, text in pairs if name and equals}
    table.constants = {name: _typed(text, table.is_text) for name, text in texts.items() if name not in table.names}
    table.names = [*table.names, *table.constants]
    return table


def _typed(text: str, as_text: bool) -> pa.Scalar:
    if text == _NULL:
        return pa.scalar(None, pa.string())
    if not as_text and re.fullmatch(r"0|-?[1-9]\d{0,17}", text):
        return pa.scalar(int(text))
    return pa.scalar(float(text) if not as_text and re.fullmatch(r"-?\d+\.\d+", text) else text)
