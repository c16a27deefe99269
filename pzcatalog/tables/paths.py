"""Turn a PATH (a file, folder, glob or URL) into files, and open them."""

import bz2
import glob
import gzip
import io
import logging
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO

import fsspec
import pyarrow as pa

from pzcatalog.errors import InputError

_TABLE_NAME = re.compile(
    r"\.(parquet|parq|pq|fits?|fts|hdf5?|h5|csv|tsv|txt|dat|cat|tab|tbl|asc|ascii|ecsv|ipac|vot|votable|xml)"
    r"(\.(gz|bz2|xz|zst|zip))?$",
    re.IGNORECASE,
)
_DOCUMENT_NAME = re.compile(r"(readme|licen[cs]e|(md5|sha\d*)sums?)\b", re.IGNORECASE)
_COMPRESSIONS = {b"\x1f\x8b": "gz", b"BZh": "bz2", b"\xfd7zXZ": "xz", b"\x28\xb5\x2f\xfd": "zst", b"PK\x03\x04": "zip"}
_log = logging.getLogger(__name__)


def is_url(path: str) -> bool:
    """Return whether fsspec, rather than the operating system, must open a path."""
    return "://" in path


def stem(path: str) -> str:
    """Return a file's name without its folder and suffixes."""
    return _TABLE_NAME.sub("", PurePosixPath(path).name)


def find_files(path: str) -> list[str]:
    """Return the table files that a PATH names, as absolute paths or URLs, in natural order."""
    path = path.removeprefix("file://")
    with readable(path):
        files = _remote_files(path) if is_url(path) else _local_files(Path(path).expanduser())
    if not files:
        raise InputError(f"{path} holds no table. Give a Parquet, FITS, HDF5 or text file, or a folder of them.")
    return sorted(files, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))


def file_size(path: str) -> int:
    """Return a file's size as stored."""
    if not is_url(path):
        return Path(path).stat().st_size
    filesystem, inner = fsspec.core.url_to_fs(path)
    return filesystem.size(inner) or 0


@contextmanager
def open_stored(path: str) -> Iterator[Any]:
    """Open a file's bytes as they are stored."""
    with fsspec.open(path, "rb") if is_url(path) else Path(path).open("rb") as stream:
        yield stream


def compression_of(path: str) -> str | None:
    """Name a file's compression from its first bytes, whatever its suffix."""
    with open_stored(path) as stream:
        start = stream.read(8)
    return next((name for magic, name in _COMPRESSIONS.items() if start.startswith(magic)), None)


@contextmanager
def open_decompressed(path: str, compression: str | None) -> Iterator[BinaryIO]:
    """Open a file's contents."""
    with ExitStack() as stack:
        stream = stack.enter_context(open_stored(path))
        if compression == "zip":
            stream = _only_member(path, stack.enter_context(zipfile.ZipFile(stream)))
        elif compression == "zst":
            stream = io.BufferedReader(pa.CompressedInputStream(stream, "zstd"))
        elif compression:
            opener: Any = {"gz": gzip.open, "bz2": bz2.open, "xz": lzma.open}[compression]
            stream = opener(stream)
        yield stream


@contextmanager
def readable(path: str) -> Iterator[None]:
    """Turn the many ways in which reading fails into one message that names the file."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except PermissionError:
        raise InputError(f"{path} may not be read. Check its permissions.") from None
    except ImportError as error:
        raise InputError(f"{path} needs another package: {error}") from None
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException) as error:
        if isinstance(error, MemoryError):
            raise
        fix = "Check the URL and the connection." if is_url(path) else "Copy or download it again."
        raise InputError(f"{path} cannot be read, and may be truncated or damaged ({error}). {fix}") from None


def _only_member(path: str, archive: zipfile.ZipFile) -> Any:
    names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise InputError(f"{path} is a spreadsheet. Save it as CSV, with the id column formatted as text.")
    if len(names) != 1:
        raise InputError(f"{path} is an archive of {len(names)} files. Unpack it, and give the folder.")
    return archive.open(names[0])


def _local_files(path: Path) -> list[str]:
    matches = [str(path)] if path.exists() else glob.glob(str(path), recursive=True)  # noqa: PTH207
    if not matches:
        raise FileNotFoundError(path)
    files = []
    for match in (Path(match).absolute() for match in matches):
        if match.is_dir():
            inside = glob.glob("**", root_dir=match, recursive=True)  # noqa: PTH207 - follows linked folders
            files += _tables_in(str(match), [name for name in inside if not (match / name).is_dir()])
        elif match.is_file():
            files.append(str(match))
        else:
            raise InputError(f"{match} is a pipe, a device or a broken link. Save the table to a file first.")
    return list(dict.fromkeys(files))


def _remote_files(url: str) -> list[str]:
    try:
        filesystem, inner = fsspec.core.url_to_fs(url)
    except ValueError as error:
        raise InputError(f"{url}: {error}. Use a path, or a URL that fsspec knows.") from None
    if "*" in inner:
        return [filesystem.unstrip_protocol(match) for match in filesystem.glob(inner)]
    if not _TABLE_NAME.search(inner) and "?" not in inner and filesystem.isdir(inner):
        folder = inner.rstrip("/")
        return _tables_in(url.rstrip("/"), [name[len(folder) + 1 :] for name in filesystem.find(folder)])
    return [url]


def _tables_in(folder: str, names: list[str]) -> list[str]:
    """Choose a folder's tables. A HATS catalog keeps its rows under dataset/, beside other tables."""
    if "collection.properties" in names:
        with open_stored(f"{folder}/collection.properties") as stream:
            primary = re.search(r"hats_primary_table_url\s*=\s*(.+)", stream.read().decode())
        return find_files(f"{folder}/{primary[1].strip()}") if primary else []
    if {"properties", "hats.properties"} & set(names):
        names = [name for name in names if "Norder=" in name]
    # Spark, Dask and our own builds keep their bookkeeping under names that start with _ or a dot.
    visible = [name for name in names if not any(part[0] in "._" for part in PurePosixPath(name).parts)]
    visible = [name for name in visible if not _DOCUMENT_NAME.match(PurePosixPath(name).name)]
    if ignored := [name for name in visible if not _TABLE_NAME.search(name)]:
        _log.warning(f"{folder}: passed over {len(ignored)} files with no table suffix, such as {ignored[0]}.")
    return [f"{folder}/{name}" for name in visible if _TABLE_NAME.search(name)]
