"""The mock's files, each signed so that a later mock replaces it and nothing else."""

import re
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from pzcatalog.errors import InputError
from pzcatalog.storage.files import atomic_path, fingerprint

_KEY = b"pzcatalog mock"
_MARK_OF_FORMAT_1 = {b"pzcatalog": b"mock"}


def write_signed(table: pa.Table, path: Path) -> None:
    """Write a table with a digest of its name and contents, which a renamed or edited copy does not match."""
    with atomic_path(path, durable=False) as draft:
        signed = table.replace_schema_metadata({_KEY: _signature(table, path)})
        pq.write_table(signed, draft, use_dictionary=["survey"])


def earlier_mock(training: Path, folder: Path) -> list[Path]:
    """Return the files of an earlier mock, and refuse if anything else is in their place.

    Hidden files are left alone, since no reader takes them for photometry.
    """
    for path in (*reversed(folder.parents), folder):
        if (path.is_symlink() or path.exists()) and not path.is_dir():
            raise InputError(f"{path} is not a folder. Choose another --output.")
    if folder.is_symlink():
        raise InputError(f"{folder} is a link, so the mock would be written elsewhere. Choose another --output.")
    found = [training] * (training.is_symlink() or training.exists()) + sorted(folder.glob("[!.]*"))
    for path in found:
        if not _is_signed(path):
            raise InputError(
                f"{path} is not as a mock wrote it, and would be lost. Move it, or choose another --output."
            )
    return found


def _is_signed(path: Path) -> bool:
    if path.is_symlink() or not path.is_file():
        return False
    try:
        with pq.ParquetFile(path) as file:
            if file.schema_arrow.metadata == _MARK_OF_FORMAT_1:
                return re.fullmatch(r"(training|part-\d{5})\.parquet", path.name) is not None
            signature = (file.schema_arrow.metadata or {}).get(_KEY)
            return signature is not None and signature == _signature(file.read(), path)
    except (OSError, pa.ArrowException):
        return False


def _signature(table: pa.Table, path: Path) -> bytes:
    columns = [column.to_numpy() for column in table.columns]
    contents = [column.tolist() if column.dtype == object else column for column in columns]
    return fingerprint(path.name, table.column_names, contents).encode()
