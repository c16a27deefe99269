"""Batch jobs that end, or are refused. The batch system's commands are scripts, and the test starts the workers."""

import os
import re
from contextlib import contextmanager

import dask
import distributed
import pytest
from clusters import wait_until

from pzcatalog.cluster import fleet
from pzcatalog.cluster.connecting import connect
from pzcatalog.cluster.options import ClusterOptions
from pzcatalog.cluster.progress import Progress
from pzcatalog.cluster.runner import Job, Runner
from pzcatalog.cluster.work import Work
from pzcatalog.errors import BuildError, InputError
from pzcatalog.settings import load_settings

SUBMIT = """
if [ -e refusal ]; then cat refusal >&2; exit 1; fi
number=$(($(ls scripts | wc -l) + 1))
echo "a plug-in of version 7 greets you" >&2
touch "queue/$number"
cat "$@" >draft && mv draft "scripts/$number"
echo "Job <$number> is submitted"
"""
COMMANDS = {"sbatch": SUBMIT, "bsub": SUBMIT, "squeue": "ls queue", "bjobs": "ls queue"}
COMMANDS |= dict.fromkeys(["scancel", "bkill"], 'rm -f "queue/$1"')


class BatchSystem:
    def __init__(self, folder):
        self.folder = folder
        for name in ("bin", "scripts", "queue"):
            (folder / name).mkdir()
        for name, body in COMMANDS.items():
            (folder / "bin" / name).write_text(f"#!/bin/sh\ncd {folder}\n{body}\n")
            (folder / "bin" / name).chmod(0o755)

    def queued(self):
        return sorted(int(path.name) for path in (self.folder / "queue").iterdir())

    def refuse(self, message):
        (self.folder / "refusal").write_text(message)

    @contextmanager
    def connected(self, system="slurm", workers=2):
        jobqueue = {"cores": 2, "scheduler_options": {"host": "127.0.0.1", "dashboard": False}}
        settings = load_settings(cluster=system, jobqueue=jobqueue, workers=workers, tls=False)
        with connect(ClusterOptions.of(settings), 1, self.folder) as self.client:
            yield self.client.cluster.fleet

    def start(self, number):
        """Start a job's two workers, and return once the fleet has seen them."""
        wait_until((script := self.folder / f"scripts/{number}").exists)
        name = re.search(r"--name (\S+)", script.read_text())[1]

        async def started(name):
            loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": self.folder}
            return await distributed.Worker(self.client.scheduler.address, name=name, nthreads=1, **loopback)

        workers = [self.client.sync(started, f"{name}-{place}") for place in range(2)]
        wait_until(lambda: getattr(self.client.cluster.fleet._members.get(name), "had_workers_at", None))
        return workers

    def stop(self, *workers):
        for worker in workers:
            self.client.sync(worker.close)

    def run_task(self, timeout=60):
        runner = Runner(Work(self.folder), Progress(), lambda: self.client, timeout)
        return runner.run("toy", [Job(None, 1, lambda _: {"done": True}, ())])


@pytest.fixture
def batch(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{tmp_path}/bin:{os.defpath}")
    monkeypatch.setattr(fleet, "_SECONDS_BETWEEN_ROUNDS", 0.02)
    monkeypatch.setattr(fleet, "_SECONDS_BETWEEN_LISTINGS", 0.1)
    monkeypatch.setattr(fleet, "_SECONDS_AFTER_REFUSALS", (0.05,) * 4)
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "100ms"}):
        yield BatchSystem(tmp_path)


@pytest.mark.parametrize("system", ["slurm", "lsf"])
def test_jobs_of_two_workers_are_replaced_however_they_end(batch, system):
    with batch.connected(system) as jobs:
        wait_until(lambda: jobs._listing_shows_ours)
        (batch.folder / "queue/1").unlink()
        first, second = batch.start(2)
        batch.stop(first)
        assert batch.run_task() == [{"done": True}]
        assert batch.queued() == [2]
        batch.stop(second)
        workers = batch.start(3)
        assert batch.queued() == [3]
        assert batch.run_task() == [{"done": True}]
        batch.stop(*workers)
    assert batch.queued() == []


@pytest.mark.parametrize("system", ["slurm", "lsf"])
@pytest.mark.parametrize(("message", "kind"), [("Invalid account", InputError), ("Socket timed out", BuildError)])
def test_a_refusal_is_shown_at_once(batch, system, message, kind):
    batch.refuse(message)
    with pytest.raises(kind, match=f'refuses a job: "{message}"'), batch.connected(system):
        pass


def test_a_later_refusal_is_shown_and_outlasted(batch):
    with Progress() as progress, batch.connected():
        batch.refuse("the partition is draining")
        batch.stop(*batch.start(1))
        with pytest.raises(BuildError, match=r"No worker came .*the partition is draining"):
            batch.run_task(timeout=0.5)
        assert ["the partition is draining" in warning for warning in progress.warnings] == [True]
        (batch.folder / "refusal").unlink()
        wait_until(lambda: batch.queued() == [2])


def test_jobs_that_never_bring_a_worker_end_the_build(batch):
    with batch.connected() as jobs:
        wait_until(lambda: jobs._listing_shows_ours)
        (batch.folder / "bin/squeue").write_text("#!/bin/sh\n")
        with pytest.raises(BuildError, match="before their workers connect"):
            batch.run_task()


def test_jobs_that_the_listing_never_shows_are_not_taken_for_dead(batch):
    (batch.folder / "bin/squeue").write_text("#!/bin/sh\n")
    with batch.connected(), pytest.raises(BuildError, match=r"have not connected: 1\."):
        batch.run_task(timeout=0.5)


def test_a_task_that_outlasts_every_job_ends_the_build(batch):
    with batch.connected() as jobs:
        for number in range(1, 5):
            workers = batch.start(number)
            jobs.check()
            batch.stop(*workers)
        wait_until(lambda: batch.queued() == [5])
        with pytest.raises(BuildError, match="more walltime"):
            jobs.check()
        jobs.note_progress()
        jobs.check()


def test_the_fleet_grows_to_the_limit_and_shrinks_when_idle(batch, monkeypatch):
    with batch.connected(workers=6):
        futures = batch.client.map(abs, range(100))
        wait_until(lambda: batch.queued() == [1, 2, 3])
        workers = batch.start(2)
        assert batch.client.gather(futures) == list(range(100))
        del futures
        monkeypatch.setattr(fleet, "_IDLE_SECONDS", 0)
        wait_until(lambda: batch.queued() == [2])
        assert len(list((batch.folder / "scripts").iterdir())) == 3
        batch.stop(*workers)
