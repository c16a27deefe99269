"""Fingerprint a build's inputs by their bytes."""

import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import fsspec

from pzcatalog.catalog.manifest import InputEntry
from pzcatalog.model.store import model_file
from pzcatalog.settings import Settings
from pzcatalog.storage.files import fingerprint, stream_checksum
from pzcatalog.tables.paths import file_size, find_files, is_url, open_stored, readable, stem

_THREADS = 8
_SETTLING_NANOSECONDS = 2 * 10**9  # a file this fresh could change again within one tick of a coarse clock

InputFiles = dict[str, list[InputEntry]]


def fingerprint_inputs(settings: Settings, known: InputFiles) -> InputFiles:
    """Hash every input file, except those whose stamp shows that a known hash still holds."""
    by_stamp: dict[tuple[str, str | None], InputEntry] = {
        (entry.path, entry.stamp): entry for entries in known.values() for entry in entries if entry.stamp
    }

    def entry_for(path: str) -> InputEntry:
        with readable(path):
            if (path, stamp := _stamp(path)) in by_stamp:
                return by_stamp[path, stamp]
            with open_stored(path) as stream:
                return InputEntry(path=path, bytes=file_size(path), xxh3_128=stream_checksum(stream), stamp=stamp)

    paths = {
        name: dict.fromkeys(path for given in getattr(settings, name) for path in find_files(given))
        for name in ("training", "photometry")
    }
    if settings.model:
        paths["model"] = dict.fromkeys([str(model_file(settings.model))])
    with ThreadPoolExecutor(_THREADS) as pool:
        return {name: list(pool.map(entry_for, files)) for name, files in paths.items()}


def build_fingerprint(settings: Settings, inputs: InputFiles) -> str:
    """Return what two builds share exactly when they make the same catalog."""
    contents = {name: [entry.xxh3_128 for entry in entries] for name, entries in inputs.items()}
    surveys = [stem(entry.path) for entry in inputs["training"]]
    return fingerprint(settings.results_depend_on(), contents, surveys)


def _stamp(path: str) -> str | None:
    """Return something that changes whenever a file does. Unlike mtime, ctime cannot be set back."""
    if is_url(path):
        filesystem, inner = fsspec.core.url_to_fs(path)
        info = {name.lower(): value for name, value in filesystem.info(inner).items()}
        return f"{info['size']}:{info['etag']}" if info.get("etag") else None
    status = Path(path).stat()
    if time.time_ns() - status.st_ctime_ns < _SETTLING_NANOSECONDS:
        return None
    return f"{status.st_size}:{status.st_ino}:{status.st_mtime_ns}:{status.st_ctime_ns}"
