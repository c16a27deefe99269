"""Outlast the faults of disks and servers that pass by themselves."""

import errno
import logging
import random
import re
import time
from collections.abc import Callable
from typing import TypeVar

from pzcatalog.errors import BuildError

Result = TypeVar("Result")
PAUSES = (0.25, 1.0, 2.0, 4.0, 8.0, 15.0)  # seconds before each further try
_LONGEST_PAUSE = 30.0
_PASSING_CODES = {
    getattr(errno, name)
    for name in (
        *("EIO", "ESTALE", "EAGAIN", "EBUSY", "EINTR", "ETIMEDOUT", "EREMOTEIO", "ECOMM", "ENOTCONN", "ESHUTDOWN"),
        *("ENETDOWN", "ENETRESET", "ENETUNREACH", "EHOSTDOWN", "EHOSTUNREACH", "EMFILE", "ENFILE"),
    )
    if hasattr(errno, name)
}
# Each storage library has its own classes for these, and none of those libraries need be installed.
_PASSING_CLASS = re.compile("Connection|Timeout|Disconnected|IncompleteRead|PayloadError")
_log = logging.getLogger(__name__)


class StorageError(BuildError):
    """Storage failed through no fault of the input, so the same command may work later."""

    def __init__(self, message: str, was_retried: bool = False) -> None:
        super().__init__(message)
        self.was_retried = was_retried


class ServerBusyError(ConnectionError):
    """A server cannot answer now. It may say how many seconds to wait."""

    retry_after = 0.0


def is_passing_status(status: object) -> bool:
    """Return whether an HTTP status means "try again later"."""
    return isinstance(status, int) and (status in (408, 425, 429) or (500 <= status < 600 and status != 501))


def is_passing(error: BaseException | None) -> bool:
    """Return whether another try may succeed."""
    if isinstance(error, StorageError):
        return not error.was_retried
    return error is not None and (
        getattr(error, "errno", None) in _PASSING_CODES
        or is_passing_status(getattr(error, "status", None))
        or any(_PASSING_CLASS.search(kind.__name__) for kind in type(error).__mro__)
        or (isinstance(error, FileNotFoundError) and is_passing(error.__cause__))  # fsspec's word for any failure
    )


def storage_error(place: object, error: BaseException, tries: int = 1) -> StorageError:
    """Put a passing fault into words."""
    if isinstance(error, StorageError):
        return StorageError(str(error), was_retried=tries > 1)
    how_often = f" {tries} times in a row" if tries > 1 else ""
    return StorageError(
        f"The storage of {place} failed{how_often} ({str(error) or type(error).__name__}). Check the disk or the "
        "server, and run the same command again.",
        was_retried=tries > 1,
    )


def retrying(place: object, action: Callable[[], Result]) -> Result:
    """Return what an action on a file, folder or URL returns, after as many tries as PAUSES allows."""
    pauses = list(PAUSES)
    while True:
        try:
            return action()
        except Exception as error:
            if not is_passing(error):
                raise
            if not pauses:
                raise storage_error(place, error, len(PAUSES) + 1) from error
            # Workers that failed together should not all come back together.
            pause = max(pauses.pop(0) * random.uniform(0.75, 1.25), getattr(error, "retry_after", 0))
            if pause >= 1.5:
                _log.info(f"{place} cannot be reached ({error}). Trying again.")
            time.sleep(min(pause, _LONGEST_PAUSE))
