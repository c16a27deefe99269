"""Run a stage's jobs on the cluster, and outlast the faults that can be outlasted."""

import math
import operator
import os
import queue
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from pzcatalog.cluster.batch import fleet_of
from pzcatalog.cluster.overlap import allow_overlap
from pzcatalog.cluster.progress import Progress
from pzcatalog.cluster.work import Record, Work
from pzcatalog.errors import DISK_FULL, RESUME, BuildError, PzCatalogError, RedoError
from pzcatalog.storage.retrying import retrying
from pzcatalog.version import __version__

_ATTEMPTS = 3
_JOBS_A_MESSAGE = 16  # many more would make Dask warn of a large graph
_FEWEST_THREADS_ASSUMED = 200  # since a cluster may still be growing
_SECONDS_BETWEEN_CHECKS = 1.0
_SECONDS_BETWEEN_FETCHES = 0.25  # in a large stage, so that one request to the scheduler brings many results
_SCHEDULER_PATIENCE = 30.0


@dataclass(frozen=True)
class Job:
    """A call of `function(work, *arguments)`. With a key, its record is kept, and found again on a rerun."""

    key: str | None
    rows: int
    function: Callable[..., Record]
    arguments: tuple[Any, ...]

    def perform(self, work: Work, version: str) -> Record | Exception:
        """Run on a worker. Foreseen errors are returned, since Dask would log a traceback for each."""
        try:
            return retrying(work.root.parent, partial(self._perform_once, work, version))
        except (PzCatalogError, RedoError, OSError, MemoryError) as error:
            return error

    def _perform_once(self, work: Work, version: str) -> Record:
        if problem := _unfit_worker(__version__, work.root.is_dir(), version, work):
            raise BuildError(problem)
        if self.key and (record := work.load(self.key)) is not None:
            return record
        record = self.function(work, *self.arguments)
        if self.key:
            work.save(self.key, record)
        return record


class Runner:
    """Connects when the first job needs it."""

    def __init__(self, work: Work, progress: Progress, connect: Callable[[], Any], worker_timeout: float) -> None:
        self.work, self.progress, self._connect, self._worker_timeout = work, progress, connect, worker_timeout

    @cached_property
    def client(self) -> Any:
        """The Dask client, once its workers are known to be fit."""
        with self.progress.stage("connect"):
            client = self._connect()
            self._check_workers(client)
        return client

    def run(self, stage: str, jobs: Sequence[Job], rows_done: Callable[[Record], int] | None = None) -> list[Record]:
        """Return each job's record. The largest start first, so that none is left to finish alone.

        Where the jobs' rows are estimates, `rows_done` takes the true number from a record.
        """
        if not jobs:
            return []
        client, attempts = self.client, Counter[int]()
        records: dict[int, Record] = {}
        with self.progress.stage(stage, sum(job.rows for job in jobs)) as advance:
            while waiting := [number for number in range(len(jobs)) if number not in records]:
                waiting.sort(key=lambda number: -jobs[number].rows)
                for number, outcome in self._outcomes(client, stage, {number: jobs[number] for number in waiting}):
                    if isinstance(outcome, BaseException):
                        attempts[number] += 1
                        _raise_unless_passing(stage, outcome, attempts[number])
                    else:
                        records[number] = outcome
                        advance(rows_done(outcome) if rows_done else jobs[number].rows)
        return [records[number] for number in range(len(jobs))]

    def _outcomes(self, client: Any, stage: str, jobs: dict[int, Job]) -> Any:
        """Yield outcomes as they come. A thread does the waiting, since Dask's calls can block for ever."""
        from distributed import as_completed

        arrivals: queue.SimpleQueue[tuple[int | None, Any]] = queue.SimpleQueue()
        futures: dict[Any, list[int]] = {}

        def collect() -> None:
            try:
                is_large = len(jobs) > _FEWEST_THREADS_ASSUMED
                threads = sum(client.nthreads().values()) if is_large else 0
                for place, message in enumerate(_messages(list(jobs), max(threads, _FEWEST_THREADS_ASSUMED))):
                    # Dask would search bare jobs for futures, but not a partial.
                    tasks = [partial(_perform_all, [jobs[n] for n in each], self.work, __version__) for each in message]
                    keys = [f"{stage}-{uuid.uuid4().hex}" for _ in message]
                    sent = client.map(operator.call, tasks, key=keys, priority=-place, pure=False)
                    futures.update(zip(sent, message, strict=True))
                for ended in as_completed(list(futures), loop=client.loop).batches():
                    for future, result in zip(ended, _results(client, ended), strict=True):
                        for place, number in enumerate(futures[future]):
                            arrivals.put((number, result[place] if isinstance(result, list) else result))
                        future.release()
                    time.sleep(_SECONDS_BETWEEN_FETCHES if is_large else 0)
            except BaseException as error:
                arrivals.put((None, error))

        threading.Thread(target=collect, daemon=True).start()
        remaining, had_workers = len(jobs), _progressed(client)
        try:
            while remaining:
                try:
                    number, outcome = arrivals.get(timeout=_SECONDS_BETWEEN_CHECKS)
                except queue.Empty:
                    had_workers = self._check_alive(client, had_workers)
                    continue
                if number is None or isinstance(outcome, CancelledError):
                    self._check_alive(client, had_workers)
                if number is None:
                    raise BuildError(f"Dask failed in the {stage} stage ({outcome!r}). {RESUME}")
                remaining, had_workers = remaining - 1, _progressed(client)
                yield number, outcome
        finally:
            if remaining:
                for unfinished in list(futures):
                    with suppress(Exception):
                        unfinished.release()

    def _check_alive(self, client: Any, had_workers: float) -> float:
        """Return when a worker was last seen."""
        try:
            if client.status != "running":
                raise OSError(client.status)
            workers = client.sync(client.scheduler.ncores, callback_timeout=_SCHEDULER_PATIENCE)
        except (OSError, RuntimeError, AttributeError, CancelledError):
            raise BuildError(f"The connection to the scheduler was lost. {RESUME}") from None
        if fleet := fleet_of(client):
            fleet.check()
        if not workers and time.monotonic() - had_workers > self._worker_timeout:
            advice = fleet.why_no_workers() if fleet else "Start workers, or look at their logs."
            raise BuildError(
                f"No worker came in {self._worker_timeout:g} s. {advice} Wait longer with --worker-timeout. {RESUME}"
            )
        return time.monotonic() if workers else had_workers

    def _check_workers(self, client: Any) -> None:
        """Ask the workers that are here. Each job repeats the questions, for those that come later."""
        token = self.work.root / f".probe.{uuid.uuid4().hex}.tmp"
        retrying(self.work.root.parent, token.touch)

        def probe(path: str) -> tuple[str | None, bool]:  # nested, so that it can travel to a worker that lacks us
            try:
                from pzcatalog.version import __version__ as version
            except ImportError:
                return None, False
            return version, os.access(path, os.W_OK)

        try:
            answers = client.run(probe, str(token), on_error="ignore")
        except OSError:
            raise BuildError(f"The connection to the scheduler was lost. {RESUME}") from None
        finally:
            token.unlink(missing_ok=True)
        for address, (version, sees_work) in answers.items():
            if problem := _unfit_worker(version, sees_work, __version__, self.work):
                raise BuildError(f"{address}: {problem}")


def _messages(numbers: list[int], threads: int) -> Iterator[list[list[int]]]:
    """Pack jobs into tasks, and tasks into messages. The scheduler spends milliseconds on each task.

    A task takes one thread's share of the jobs that remain, rounded up, so that all threads end together.
    """
    message: list[list[int]] = []
    start = 0
    while start < len(numbers):
        size = min(math.ceil((len(numbers) - start) / threads), _JOBS_A_MESSAGE)
        if sum(map(len, message)) + size > _JOBS_A_MESSAGE:
            yield message
            message = []
        message.append(numbers[start : start + size])
        start += size
    yield message


def _results(client: Any, ended: list[Any]) -> list[Any]:
    """Return each future's result, or the error that it ended with."""
    try:
        return client.gather(ended)
    except Exception as error:
        return [error] if len(ended) == 1 else [_results(client, [future])[0] for future in ended]


def _perform_all(jobs: list[Job], work: Work, version: str) -> list[Record | Exception]:
    outcomes = []
    for job in jobs:
        allow_overlap(job is jobs[-1])
        outcomes.append(job.perform(work, version))
    return outcomes


def _progressed(client: Any) -> float:
    """Note that a stage began or a task ended, and return the time."""
    if fleet := fleet_of(client):
        fleet.note_progress()
    return time.monotonic()


def _unfit_worker(version: str | None, sees_work: bool, wanted: str, work: Work) -> str | None:
    if version != wanted:
        has = f"has pzcatalog {version}" if version else "lacks pzcatalog"
        return (
            f"A worker {has}, and the client has {wanted}. Install the same version on the scheduler and all workers."
        )
    if not sees_work:
        return (
            f"A worker cannot write to {work.root.parent}. Put --output on storage that all workers share, at one path."
        )
    return None


def _raise_unless_passing(stage: str, error: BaseException, attempts: int) -> None:
    """Let a job be tried again if its fault may pass: a dead worker, or a fault that its worker did not know."""
    from distributed import KilledWorker

    if isinstance(error, PzCatalogError | RedoError) or getattr(error, "errno", 0) in DISK_FULL:
        raise error
    if attempts < _ATTEMPTS:
        return
    if isinstance(error, KilledWorker | MemoryError):
        raise BuildError(
            f"Workers keep dying in the {stage} stage, most often for lack of memory. Give each 2 GB, or lower "
            f"--chunk-rows or --workers. {RESUME}"
        )
    raise BuildError(
        f"The {stage} stage failed {attempts} times with {type(error).__name__}: {error}. {RESUME}"
    ) from error
