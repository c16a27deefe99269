"""Workers as batch jobs, through dask-jobqueue."""

import shlex
import shutil
from pathlib import Path
from typing import Any

import dask
from dask.utils import parse_timedelta

from pzcatalog.cluster.options import ClusterOptions
from pzcatalog.errors import InputError, import_extra
from pzcatalog.settings import flag

_SYSTEMS = {
    "slurm": ("SLURMCluster", "sbatch"),
    "pbs": ("PBSCluster", "qsub"),
    "sge": ("SGECluster", "qsub"),
    "lsf": ("LSFCluster", "bsub"),
    "htcondor": ("HTCondorCluster", "condor_submit"),
}
_DEFAULT_WORKERS = 16
_GIGABYTES_A_WORKER = 2


def batch_cluster(chosen: ClusterOptions, security: Any, scratch: Path) -> Any:
    """Start a scheduler here, which asks the batch system for workers as it needs them."""
    class_name, submit = _SYSTEMS[str(chosen.cluster)]
    jobqueue = import_extra("dask_jobqueue", "cluster")
    if not shutil.which(submit):
        raise InputError(f"--cluster {chosen.cluster} needs {submit}, which is not on the PATH. Run on a login node.")
    in_script = {"output": scratch} | {name: getattr(chosen, name) for name in ("tls_ca_file", "tls_cert", "tls_key")}
    for name, path in in_script.items():
        if path and shlex.quote(absolute := str(path.absolute())) != absolute:  # dask-jobqueue quotes nothing
            raise InputError(
                f"{absolute} has a space or another character that a job script would misread. "
                f"Give {flag(name)} a path of letters, digits and - _ . alone."
            )
    try:
        cluster = getattr(jobqueue, class_name)(**job_options(chosen, scratch), security=security)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"dask-jobqueue refuses the jobqueue settings: {error}. Correct them in build.toml.") from None
    # Stages are seconds apart, and a job given up between them would have to queue again.
    cluster.adapt(minimum=1, maximum=chosen.workers or _DEFAULT_WORKERS, wait_count=120, target_duration="1s")
    return cluster


def job_options(chosen: ClusterOptions, scratch: Path) -> dict[str, Any]:
    """Return dask-jobqueue's arguments: our defaults, under Dask's own configuration and the user's."""
    configured = dask.config.get(f"jobqueue.{chosen.cluster}", {})
    given = {
        name: int(value) if str(value).isdecimal() and name != "walltime" else value
        for name, value in chosen.jobqueue.items()
    }
    cores = given.get("cores") or configured.get("cores") or 1
    options: dict[str, Any] = {
        "cores": cores,
        "processes": cores,
        "memory": configured.get("memory") or f"{_GIGABYTES_A_WORKER * cores}GB",
        "job_name": "pzcatalog",
        "log_directory": configured.get("log-directory") or str(scratch / "logs"),
        **({"disk": "1GB"} if chosen.cluster == "htcondor" else {"walltime": configured.get("walltime") or "01:00:00"}),
        **given,
    }
    options["scheduler_options"] = {"dashboard_address": "127.0.0.1:0", **options.get("scheduler_options", {})}
    extra = list(options.get("worker_extra_args") or configured.get("worker-extra-args") or [])
    if "walltime" in options and "--lifetime" not in extra:
        # Workers retire in turn, shortly before the batch system would kill them.
        seconds = _walltime_seconds(str(options["walltime"]), str(chosen.cluster))
        extra += ["--lifetime", f"{0.85 * seconds:.0f}s", "--lifetime-stagger", f"{0.05 * seconds:.0f}s"]
    return options | {"worker_extra_args": extra}


def _walltime_seconds(walltime: str, system: str) -> float:
    days, _, clock = walltime.rpartition("-")
    parts = clock.split(":")
    if not all(part.isdecimal() for part in [*parts, days or "0"]) or len(parts) > 3:
        raise InputError(f"The walltime {walltime!r} cannot be read. Write it as HH:MM:SS.")
    if days or len(parts) == 3 or (system == "lsf" and len(parts) == 2):
        units = "hms"
    else:
        units = "ms" if len(parts) == 2 or system in ("slurm", "lsf") else "s"
    return parse_timedelta(f"{days or 0}d") + sum(
        parse_timedelta(n + unit) for n, unit in zip(parts, units, strict=False)
    )
