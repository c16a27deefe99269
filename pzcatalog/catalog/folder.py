"""A catalog's folder: who may write it, and how one catalog replaces another."""

import json
import shutil
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pzcatalog.catalog.manifest import HISTORY, MANIFEST, WORK, Manifest, read_manifest, write_manifest
from pzcatalog.errors import DISK_FULL, RESUME, BuildError, InputError, PzCatalogError
from pzcatalog.storage import ownership
from pzcatalog.storage.files import sync, write_text
from pzcatalog.storage.locks import LOCK, FolderBusyError, locked
from pzcatalog.storage.retrying import retrying

REPORT, VALIDATION = "report.html", "validation.json"
# These two can be written again after the build, so the manifest does not list them.
MARKS = {
    REPORT: (b"<title>p(z) catalog of ", b"Content-Security-Policy"),
    VALIDATION: (b'{\n "format_version": ', b'\n "catalog": "'),
}
_HARMLESS = {LOCK, "lost+found", ".DS_Store"}
_REPLACED = ".replaced.json"
_BUILD = "build"  # its entry in the ledger, which outlasts a damaged manifest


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
    if (folder / WORK).is_symlink() or (folder / WORK).is_file():
        raise ownership.in_the_way(folder / WORK)
    others = sorted({path.name for path in folder.glob("*")} - _HARMLESS)
    if not others or WORK in others or _BUILD in ownership.read_ledger(folder):
        return
    if MANIFEST in others:
        with suppress(BuildError):
            read_manifest(folder)
            return
    if HISTORY in others:
        raise InputError(f"{folder} holds releases. Use `pzcatalog release`, or give --output a new or empty folder.")
    raise InputError(
        f"{folder} holds something else ({', '.join(others[:3])}), and nothing shows that pzcatalog wrote it. "
        "Give --output a new or empty folder."
    )


def has_held_a_catalog(folder: Path) -> bool:
    """Return whether files of a catalog are left in a folder, whatever became of its manifest."""
    return any((folder / name).exists() for name in ownership.read_ledger(folder).get(_BUILD, ()))


def our_files(folder: Path) -> set[str]:
    """Return the files in a folder that are shown to be a catalog's. A manifest also vouches for damaged ones."""
    written = ownership.read_ledger(folder).get(_BUILD, {})
    try:
        listed = {MANIFEST, *read_manifest(folder).files}
    except PzCatalogError:
        listed = ownership.unchanged_files(folder, written) | ({MANIFEST} if written else set())
    listed |= {name for name, marks in MARKS.items() if ownership.has_mark(folder / name, *marks)}
    return {name for name in listed if ownership.is_plain_file(folder, name)}


def check_room(folder: Path, names: Iterable[str], inputs: Collection[str]) -> set[str]:
    """Refuse a build that would replace an input, or meet a user's files under these names. Return our own files."""
    ours = our_files(folder)
    ownership.require_no_input(folder, ours, inputs)
    for name in sorted({*names, MANIFEST, REPORT}):
        if (folder / name).is_dir() and Path(name).suffix:
            raise ownership.in_the_way(folder / name)
        for path in ownership.files_under(folder, name):
            if path not in ours and "/." not in path:  # hidden files mislead no reader, and stay where they are
                raise InputError(
                    f"{folder / path} is not part of the catalog, and is in the way of a new one. Move it away, or "
                    "choose another --output."
                )
    return ours


def remove_catalog(folder: Path) -> None:
    """Remove what is ours in a catalog's folder, and the folder if nothing else is in it."""
    if folder.is_symlink() or not folder.is_dir():
        return
    finish_commit(folder)
    ownership.remove_files(folder, our_files(folder) - {MANIFEST})
    ownership.remove_files(folder, our_files(folder))  # the manifest goes last, since it vouches for the others
    shutil.rmtree(folder / WORK, ignore_errors=True)  # it refuses a link
    ownership.remove_files(folder, [ownership.LEDGER, LOCK])
    with suppress(OSError):
        folder.rmdir()


def new_staging(folder: Path) -> Path:
    """Return an empty folder in which to assemble the next catalog."""
    shutil.rmtree(staging := folder / WORK / "staged", ignore_errors=True)
    staging.mkdir()
    return staging


def commit(folder: Path, manifest: Manifest, inputs: Collection[str]) -> None:
    """Put the staged catalog in place. Once its manifest is staged, any later process can finish the swap."""
    staging = folder / WORK / "staged"
    ours = our_files(folder)
    ownership.require_no_input(folder, ours, inputs)
    ownership.require_room(folder, [*_staged_files(staging), MANIFEST], ours)
    write_text(staging / _REPLACED, json.dumps(sorted(ours - {*manifest.files, MANIFEST, *MARKS})))
    written = {name: [entry.xxh3_128] for name, entry in manifest.files.items()}
    ownership.write_ledger(staging, ownership.read_ledger(folder) | {_BUILD: written})
    for path in {staging / name for file in manifest.files for name in Path(file).parents}:
        sync(path)
    write_manifest(staging, manifest)
    sync(staging)
    retrying(folder, lambda: finish_commit(folder))


def finish_commit(folder: Path) -> None:
    """Complete a swap, if one has begun. The folder has no manifest while it holds parts of two catalogs."""
    staging, discarded = folder / WORK / "staged", folder / WORK / "discarded"
    if not (staging / MANIFEST).exists():
        return
    (folder / MANIFEST).unlink(missing_ok=True)
    discarded.mkdir(exist_ok=True)
    arriving = _staged_files(staging) + [ownership.LEDGER] * (staging / ownership.LEDGER).exists()
    leaving = [name for name in json.loads((staging / _REPLACED).read_text()) if ownership.is_inside(name)]
    for name in [*leaving, *arriving]:
        if ownership.is_plain_file(folder, name):  # renaming is quick, where freeing gigabytes is not
            (folder / name).rename(discarded / name.replace("/", "-"))
    ownership.remove_files(folder, [name for name in leaving if not (folder / name).exists()])
    for name in arriving:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (staging / name).rename(folder / name)
    for path in {folder / name for file in arriving for name in Path(file).parents}:
        sync(path)
    (staging / MANIFEST).rename(folder / MANIFEST)
    sync(folder)


def _staged_files(staging: Path) -> list[str]:
    names = sorted(path.name for path in staging.glob("[!.]*") if path.name != MANIFEST)
    return [file for name in names for file in ownership.files_under(staging, name)]


def open_manifest(folder: Path) -> Manifest:
    """Read a catalog's manifest, first completing a swap that a killed build began."""
    if (folder / WORK / "staged" / MANIFEST).exists():
        with suppress(FolderBusyError, InputError), locked(folder, patience=5):
            finish_commit(folder)
    return read_manifest(folder)
