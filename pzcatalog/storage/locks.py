"""One writer for a folder at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from pzcatalog.errors import BuildError, InputError

LOCK = ".pzcatalog-lock"


class FolderBusyError(BuildError):
    """Another process is writing the folder."""


@contextmanager
def locked(folder: Path, patience: float = 1.0) -> Iterator[None]:
    """Hold a folder's lock. The operating system frees it when its holder dies."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / LOCK, timeout=patience).acquire()
    except Timeout:
        raise FolderBusyError(
            f"{folder} is locked: another build is writing it. Follow it with `pzcatalog status`, or choose "
            "another --output."
        ) from None
    except OSError as error:
        raise InputError(f"{folder} cannot be written ({error.strerror}). Choose another --output.") from None
    with lock:
        yield


def is_locked(folder: Path) -> bool:
    """Return whether a build is running in a folder."""
    if not (folder / LOCK).exists():
        return False
    try:
        with locked(folder, patience=0):
            return False
    except FolderBusyError:
        return True
    except InputError:
        return False
