"""Keep as many batch jobs as the tasks need, and replace those that end.

Dask's adaptive scaling is not used. It never replaces a job of several workers, nor one that ends while it is queued,
and it only logs a refusal.
"""

import asyncio
import logging
import math
import time
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import dask
from dask.utils import parse_timedelta

from pzcatalog.cluster.batch_systems import BatchSystem, RefusalError, job_number, listed_jobs, submit
from pzcatalog.errors import RESUME, BuildError, InputError

_SECONDS_BETWEEN_ROUNDS = 1.0
_SECONDS_BETWEEN_LISTINGS = 30.0  # sites ask that their controller be spared
_SECONDS_AFTER_REFUSALS = (2.0, 4.0, 8.0, 60.0)
_IDLE_SECONDS = 120.0  # stages are seconds apart, and a job given up between them would have to queue again
_TARGET_SECONDS = 1.0  # ask for the workers that would finish the waiting tasks in this time
_FRUITLESS_GENERATIONS = 3
_log = logging.getLogger(__name__)


@dataclass
class _Member:
    """One job, and the generations to which it belongs."""

    job: Any
    stillborn_generation: int
    spent_generation: int
    had_workers_at: float | None = None


@dataclass
class _Generations:
    """Counts how many jobs have ended one after another. Jobs that were alive together count once."""

    current: int = 0
    forgiven: int = 0

    def end(self, generation: int) -> None:
        self.current = max(self.current, generation + 1)

    def forgive(self) -> None:
        self.forgiven = self.current

    @property
    def are_too_many(self) -> bool:
        return self.current - self.forgiven > _FRUITLESS_GENERATIONS


class Fleet:
    """The jobs of a dask-jobqueue cluster. Its coroutines run in the scheduler's own loop."""

    def __init__(self, cluster: Any, system: BatchSystem, least_jobs: int, most_workers: int) -> None:
        self._cluster, self._system, self._least_jobs, self._most_workers = cluster, system, least_jobs, most_workers
        self._job_options = cluster.new_spec["options"]
        self._members: dict[str, _Member] = {}
        self._submitted = self._refusals = 0
        self._stillborn = _Generations()  # of jobs whose workers never came, since a worker was last seen
        self._spent = _Generations()  # of jobs that had workers, since a task last ended
        self._refusal: RefusalError | None = None
        self._next_submission = self._next_listing = self._last_needed = 0.0
        self._listing_shows_ours = False
        self._stopping = asyncio.Event()
        self._rounds: Any = None

    def start(self) -> None:
        """Submit the first job, or say why it is refused. The rest follow in the background."""
        self._rounds = asyncio.run_coroutine_threadsafe(self._keep(), self._cluster.loop.asyncio_loop)
        while not self._submitted:
            self.check()
            if self._refusal and self._refusals >= len(_SECONDS_AFTER_REFUSALS):
                raise BuildError(f"{self._refusal_text()} Run the same command again later.")
            if self._refusal and not self._refusal.may_pass:
                raise InputError(f"{self._refusal_text()} Correct --jobqueue, or [jobqueue] in build.toml.")
            time.sleep(0.05)

    def close(self) -> None:
        """Cancel every job."""
        if self._rounds:
            self._cluster.loop.add_callback(self._stopping.set)
            self._rounds.result()

    def note_progress(self) -> None:
        """Record that the jobs are getting work done."""
        self._spent.forgive()

    def check(self) -> None:
        """Raise if more jobs would be of no use."""
        if self._rounds.done():
            raise BuildError(f"Submitting jobs failed ({self._rounds.exception()!r}). {RESUME}")
        logs = self._job_options["log_directory"]
        if self._spent.are_too_many:
            raise BuildError(
                f"Jobs keep ending before they finish a task. Give them more walltime or memory in --jobqueue, or "
                f"lower --chunk-rows. Their logs are in {logs}. {RESUME}"
            )
        if self._stillborn.are_too_many:
            raise BuildError(
                f"Jobs keep ending before their workers connect. Read their logs in {logs}, and check that the "
                f"nodes can reach this one over `interface`. {RESUME}"
            )

    def why_no_workers(self) -> str:
        """Say what the batch system is doing."""
        if self._refusal:
            return self._refusal_text()
        numbers = ", ".join(job_number(member.job) for member in list(self._members.values())[:5])
        return f"These jobs are queued, or their workers have not connected: {numbers}."

    def _refusal_text(self) -> str:
        return f'{self._system.submit} refuses a job: "{self._refusal}".'

    async def _keep(self) -> None:
        try:
            while not self._stopping.is_set():
                await self._drop_ended()
                await self._resize()
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._stopping.wait(), _SECONDS_BETWEEN_ROUNDS)
        finally:
            await self._cancel(list(self._members))

    def _workers_by_job(self) -> dict[str, list[Any]]:
        """Dask adds -0, -1, ... to the name of a job that has several workers."""
        workers = defaultdict(list)
        for worker in self._cluster.scheduler.workers.values():
            name = str(worker.name)
            workers[name if name in self._members else name.rpartition("-")[0]].append(worker)
        return workers

    async def _drop_ended(self) -> None:
        listed = await self._listing_if_due()
        workers, now, ended = self._workers_by_job(), time.monotonic(), []
        restart_seconds = parse_timedelta(dask.config.get("distributed.deploy.lost-worker-timeout"))
        for name, member in self._members.items():
            if workers.get(name):
                member.had_workers_at = now
                continue
            has_left_queue = listed is not None and job_number(member.job) not in listed
            if has_left_queue or now - (member.had_workers_at or now) > restart_seconds:
                ended.append(name)
                if member.had_workers_at is None:
                    self._stillborn.end(member.stillborn_generation)
                else:
                    self._spent.end(member.spent_generation)
        if workers:
            self._stillborn.forgive()
        await self._cancel(ended)

    async def _listing_if_due(self) -> set[str] | None:
        """Only the batch system can tell a job that is waiting from one that ended before its workers came."""
        is_awaited = any(member.had_workers_at is None for member in self._members.values())
        if not is_awaited or time.monotonic() < self._next_listing:
            return None
        self._next_listing = time.monotonic() + _SECONDS_BETWEEN_LISTINGS
        listed = await listed_jobs(self._system)
        # Jobs that were sent to another cluster of a site are never listed, and must not be taken for dead.
        self._listing_shows_ours |= any(job_number(each.job) in (listed or ()) for each in self._members.values())
        return listed if self._listing_shows_ours else None

    async def _resize(self) -> None:
        workers = min(self._cluster.scheduler.adaptive_target(target_duration=_TARGET_SECONDS), self._most_workers)
        wanted = max(self._least_jobs, math.ceil(workers / self._job_options["processes"]))
        if wanted >= len(self._members):
            self._last_needed = time.monotonic()
        elif time.monotonic() - self._last_needed > _IDLE_SECONDS:
            by_job = self._workers_by_job()
            idle = [name for name in self._members if not any(worker.processing for worker in by_job[name])]
            idle.sort(key=lambda name: len(by_job[name]))  # queued jobs go first
            await self._cancel(idle[: len(self._members) - wanted])
        while len(self._members) < wanted and time.monotonic() >= self._next_submission and not self._stopping.is_set():
            await self._add()

    async def _add(self) -> None:
        scheduler, name = self._cluster.scheduler, f"pzcatalog_{self._submitted}"
        job = self._cluster.job_cls(scheduler.contact_address or scheduler.address, name=name, **self._job_options)
        try:
            await submit(job)
        except RefusalError as refusal:
            is_news = str(refusal) != str(self._refusal)
            pause = _SECONDS_AFTER_REFUSALS[min(self._refusals, len(_SECONDS_AFTER_REFUSALS) - 1)]
            self._refusal, self._refusals, self._next_submission = refusal, self._refusals + 1, time.monotonic() + pause
            if is_news and self._submitted:
                _log.warning(f"{self._refusal_text()} The build goes on with the jobs that it has, and asks again.")
            return
        self._members[name] = _Member(job, self._stillborn.current, self._spent.current)
        self._submitted, self._refusals, self._refusal = self._submitted + 1, 0, None
        if self._submitted == 1:
            await self._listing_if_due()  # at once, before a job that fails as it starts is gone

    async def _cancel(self, names: list[str]) -> None:
        await asyncio.gather(*(self._members.pop(name).job.close() for name in names), return_exceptions=True)
