"""What differs from one batch system to another."""

import asyncio
import getpass
import os
import re
import subprocess
from typing import Any, NamedTuple

_LISTING_SECONDS = 30


class BatchSystem(NamedTuple):
    """dask-jobqueue's class for it, the command that submits a job, and the one that lists a user's jobs."""

    cluster_class: str
    submit: str
    listing: tuple[str, ...]


SYSTEMS = {
    "slurm": BatchSystem("SLURMCluster", "sbatch", ("squeue", "--noheader", "--all", "--format=%i", "--user")),
    "pbs": BatchSystem("PBSCluster", "qsub", ("qstat", "-u")),
    "sge": BatchSystem("SGECluster", "qsub", ("qstat", "-u")),
    "lsf": BatchSystem("LSFCluster", "bsub", ("bjobs", "-w", "-u")),
    "htcondor": BatchSystem("HTCondorCluster", "condor_submit", ("condor_q", "-nobatch")),
}


class RefusalError(Exception):
    """The batch system did not take a job. The message is its own."""

    @property
    def may_pass(self) -> bool:
        """Whether it blames its own state, or a limit on the number of jobs, rather than the job."""
        return bool(
            re.search(r"(?i)timed out|temporar|contact|connect|respond|try again|max_?(submit|jobs)", str(self))
        )


async def submit(job: Any) -> None:
    """Hand one of dask-jobqueue's jobs to its batch system."""
    if getattr(job, "use_stdin", False):  # dask-jobqueue throws away the standard error of LSF's command
        job.submit_command, job.job_id_regexp = f"sh -c '{job.submit_command} 2>&1'", r"(?:Job <|\A)(?P<job_id>\d+)"
    try:
        await job.start()
    except (RuntimeError, ValueError, OSError) as error:
        printed = str(error).split("\nstdout:\n", 1)[-1].replace("\nstderr:\n", "\n")
        raise RefusalError(" ".join(printed.split()) or "no message") from None


def job_number(job: Any) -> str:
    """Return a job's id as the listing begins it, without the server's name or HTCondor's process number."""
    return str(job.job_id).partition(".")[0]


async def listed_jobs(system: BatchSystem) -> set[str] | None:
    """Return the numbers of the user's queued and running jobs, or None if the batch system does not say."""
    unfiltered = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}

    def listing() -> bytes:
        command = [*system.listing, getpass.getuser()]
        return subprocess.run(command, capture_output=True, check=True, timeout=_LISTING_SECONDS, env=unfiltered).stdout

    try:
        return set(re.findall(r"(?m)^\s*(\d+)", (await asyncio.to_thread(listing)).decode(errors="replace")))
    except (OSError, KeyError, subprocess.SubprocessError):
        return None
