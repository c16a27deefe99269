"""A catalog's folder: who may write it, and how one catalog replaces another."""

import json
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pzcatalog.catalog.manifest import HISTORY, MANIFEST, WORK, Manifest, read_manifest, write_manifest
from pzcatalog.errors import DISK_FULL, RESUME, BuildError, InputError
from pzcatalog.storage.files import sync, write_text
from pzcatalog.storage.locks import LOCK, FolderBusyError, locked

REPORT = "report.html"
HARMLESS = {LOCK, "lost+found", ".DS_Store"}
_REPLACED = ".replaced.json"


@contextmanager
def storage_errors(output: Path) -> Iterator[None]:
    """Explain a disk that is full or failing."""
    try:
        yield
    except OSError as error:
        if error.errno in DISK_FULL:
            raise BuildError(
                f"The disk that holds {output} is full ({error.strerror}). Free some space. {RESUME}"
            ) from None
        raise BuildError(f"Writing {output} failed: {error}. {RESUME}") from error


def check_ours(folder: Path) -> None:
    """Refuse a folder that holds something other than a catalog or an unfinished build."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give --output a new or empty folder.")
    others = sorted({path.name for path in folder.glob("*")} - HARMLESS)
    if not others or WORK in others or (folder / "model" / "model.json").is_file():
        return
    with suppress(BuildError, InputError):
        read_manifest(folder)
        return
    if HISTORY in others:
        raise InputError(f"{folder} holds releases. Use `pzcatalog release`, or give --output a new or empty folder.")
    raise InputError(f"{folder} holds something else ({', '.join(others[:3])}). Give --output a new or empty folder.")


def check_nothing_foreign(folder: Path, old: Manifest, folders: Iterable[str]) -> None:
    """Refuse to replace a subfolder in which someone keeps files of their own."""
    for name in {*folders, *top_level(old)}:
        for path in (folder / name).rglob("*"):
            if not path.name.startswith(".") and path.relative_to(folder).as_posix() not in old.files:
                raise InputError(f"{path} is not part of the catalog, and a rebuild would remove it. Move it away.")


def top_level(manifest: Manifest) -> set[str]:
    """Return the names that a catalog takes in its folder."""
    return {path.partition("/")[0] for path in manifest.files} | {REPORT}


def new_staging(folder: Path) -> Path:
    """Return an empty folder in which to assemble the next catalog."""
    shutil.rmtree(staging := folder / WORK / "staged", ignore_errors=True)
    staging.mkdir()
    return staging


def commit(folder: Path, manifest: Manifest, old: Manifest | None) -> None:
    """Put the staged catalog in place. Once its manifest is staged, any later process can finish the swap."""
    staging = folder / WORK / "staged"
    write_text(staging / _REPLACED, json.dumps(sorted(top_level(old) - top_level(manifest)) if old else []))
    for path in staging.iterdir():
        sync(path)
    write_manifest(staging, manifest)
    sync(staging)
    finish_commit(folder)


def finish_commit(folder: Path) -> None:
    """Complete a swap, if one has begun. The folder has no manifest while it holds parts of two catalogs."""
    staging, discarded = folder / WORK / "staged", folder / WORK / "discarded"
    if not (staging / MANIFEST).exists():
        return
    (folder / MANIFEST).unlink(missing_ok=True)
    discarded.mkdir(exist_ok=True)
    arriving = {path.name for path in staging.iterdir() if not path.name.startswith(".")} - {MANIFEST}
    for name in sorted(arriving | set(json.loads((staging / _REPLACED).read_text()))):
        if (folder / name).exists():
            (folder / name).rename(discarded / f"{name}.{len(list(discarded.iterdir()))}")
        if name in arriving:
            (staging / name).rename(folder / name)
    sync(folder)
    (staging / MANIFEST).rename(folder / MANIFEST)
    sync(folder)


def open_manifest(folder: Path) -> Manifest:
    """Read a catalog's manifest, first completing a swap that a killed build began."""
    if (folder / WORK / "staged" / MANIFEST).exists():
        with suppress(FolderBusyError, InputError), locked(folder, patience=5):
            finish_commit(folder)
    return read_manifest(folder)
