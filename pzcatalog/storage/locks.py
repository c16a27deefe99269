"""One writer for a folder at a time.

The lock is an `flock`, which the operating system frees when its holder dies. Some shared file systems have no such
locks, or keep them within one host. So the holder also writes its name into the file, and touches it every few seconds.
The filelock package is not used: it cannot look at a lock without write access, nor tell a dead holder on another host.
"""

import errno
import fcntl
import json
import logging
import os
import shlex
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from pzcatalog.errors import DISK_FULL, BuildError, InputError
from pzcatalog.storage.retrying import retrying

LOCK = ".pzcatalog-lock"
_SECONDS_BETWEEN_BEATS = 2.0
_SILENCE_SECONDS = 30.0  # a holder that has been silent for so long is dead
_SETTLING_SECONDS = 1.0  # without flock, the last to sign within this time has the lock
_POLL_SECONDS = 0.05
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL)
_log = logging.getLogger(__name__)


class FolderBusyError(BuildError):
    """Another process is writing the folder."""


class _Holder(NamedTuple):
    """Whoever signed the lock file. A holder that ends in order empties it."""

    host: str | None
    process: int | None
    last_beat: float

    @property
    def is_elsewhere(self) -> bool:
        return self.host not in (None, socket.gethostname())

    @property
    def is_silent(self) -> bool:
        return time.time() - self.last_beat > _SILENCE_SECONDS


@contextmanager
def locked(folder: Path, patience: float = 1.0) -> Iterator[None]:
    """Hold a folder's lock, waiting `patience` seconds for a holder that is alive."""
    path = folder / LOCK
    with ExitStack() as stack:
        try:
            descriptor = retrying(folder, lambda: _open(path))
        except OSError as error:
            if error.errno in DISK_FULL:
                raise BuildError(f"The disk that holds {folder} is full ({error.strerror}). Free some space.") from None
            raise InputError(f"{folder} cannot be written ({error.strerror}). Choose another --output.") from None
        stack.callback(os.close, descriptor)
        deadline = time.monotonic() + patience
        while (has_flock := _flock(descriptor, fcntl.LOCK_EX)) is False:
            if time.monotonic() >= deadline:
                raise _busy(path)
            time.sleep(_POLL_SECONDS)
        stack.callback(_flock, descriptor, fcntl.LOCK_UN)  # a forked child may still share the descriptor
        if (holder := _holder(path)) and (holder.is_elsewhere or not has_flock):
            _outwait(path, holder)
        signature = _sign(descriptor)
        if not has_flock:
            time.sleep(_SETTLING_SECONDS)
            if path.read_bytes() != signature:
                raise _busy(path)
        stack.enter_context(_beating(descriptor))
        yield


def is_locked(folder: Path) -> bool:
    """Return whether a build is running in a folder. This writes nothing, so any user may ask."""
    try:
        with (folder / LOCK).open("rb") as file:
            is_free = _flock(file.fileno(), fcntl.LOCK_SH)
    except (FileNotFoundError, NotADirectoryError):
        return False
    except PermissionError:
        is_free = None
    holder = _holder(folder / LOCK)
    if is_free is None or (holder and holder.is_elsewhere):
        return holder is not None and not holder.is_silent
    return not is_free


def _open(path: Path) -> int:
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        return os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
    except PermissionError:
        if not os.access(path.parent, os.W_OK, effective_ids=True):
            raise
        return os.open(path, os.O_RDONLY | os.O_NOFOLLOW)  # a colleague's file, in a folder that the group shares


def _flock(descriptor: int, operation: int) -> bool | None:
    """Return whether it was granted, or None if the file system has no such locks."""
    try:
        fcntl.flock(descriptor, operation | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            return False
        if error.errno in _NO_FLOCK or operation == fcntl.LOCK_UN:
            return None
        raise
    return True


def _holder(path: Path) -> _Holder | None:
    try:
        signed = json.loads(path.read_bytes())  # before the stat, since opening makes NFS refresh the file's time
        host, process = signed["host"], signed["process"]
    except FileNotFoundError:
        return None
    except (PermissionError, ValueError, KeyError, TypeError):
        host = process = None
    with suppress(FileNotFoundError):
        if (status := path.stat()).st_size:
            return _Holder(host, process, status.st_mtime)
    return None


def _outwait(path: Path, holder: _Holder) -> None:
    """Return once a holder that flock cannot see has left or is dead. Raise at its first sign of life."""
    if not holder.is_silent:
        _log.info(f"{path.parent} was locked a moment ago. Waiting up to {_SILENCE_SECONDS:g} s to see if it still is.")
    deadline = time.monotonic() + _SILENCE_SECONDS  # the other host's clock may be ahead
    while not holder.is_silent and time.monotonic() < deadline:
        time.sleep(4 * _POLL_SECONDS)
        if (now := _holder(path)) is None:
            return
        if now != holder:
            raise _busy(path)


def _sign(descriptor: int) -> bytes:
    signature = json.dumps({"host": socket.gethostname(), "process": os.getpid(), "token": uuid.uuid4().hex}).encode()
    with suppress(OSError):  # on a full disk the flock still holds, and the build itself reports the disk
        os.ftruncate(descriptor, 0)
        os.pwrite(descriptor, signature, 0)
        os.fsync(descriptor)
    return signature


@contextmanager
def _beating(descriptor: int) -> Iterator[None]:
    ended = threading.Event()

    def beat() -> None:
        while not ended.wait(_SECONDS_BETWEEN_BEATS):
            with suppress(OSError):
                os.utime(descriptor)

    (thread := threading.Thread(target=beat, daemon=True)).start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
        with suppress(OSError):
            os.ftruncate(descriptor, 0)


def _busy(path: Path) -> FolderBusyError:
    holder = _holder(path)
    who = f" (process {holder.process} on {holder.host})" if holder and holder.host else ""
    if holder and holder.is_elsewhere and holder.is_silent:  # NFS can keep the flock of a host that crashed
        return FolderBusyError(
            f"{path.parent} is locked by another build{who}, which has been silent for "
            f"{time.time() - holder.last_beat:,.0f} s. If it is dead, free the folder with: rm {shlex.quote(str(path))}"
        )
    return FolderBusyError(
        f"{path.parent} is locked: another build{who} is writing it. Follow it with "
        f"`pzcatalog status {shlex.quote(str(path.parent))}`, or choose another --output."
    )
