"""Let a worker start its next task while this one waits for the disk."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

_one_at_a_time = threading.Lock()  # each overlap holds a task's memory
_thread = threading.local()


def allow_overlap(allowed: bool) -> None:
    """Say whether this thread's job is the last of its Dask task. A task that has given up its place must end soon."""
    _thread.is_allowed = allowed


@contextmanager
def overlapping() -> Iterator[None]:
    """Mark the last step of a job as one that mostly waits."""
    if not getattr(_thread, "is_allowed", False) or not _one_at_a_time.acquire(blocking=False):
        yield
        return
    try:
        from distributed import secede

        allow_overlap(False)
        secede()
        yield
    finally:
        _one_at_a_time.release()
