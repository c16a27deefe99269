"""Turn the jobqueue settings into dask-jobqueue's arguments.

The user's settings come first, then the site's Dask configuration, then our defaults.
"""

import math
import re
import shlex
from pathlib import Path
from typing import Any

import dask
from dask.utils import parse_bytes

from pzcatalog.cluster.options import ClusterOptions
from pzcatalog.errors import InputError

_GIGABYTES_A_WORKER = 2
_RETIREMENT, _RETIREMENT_SPREAD = 0.85, 0.05  # shares of the wall time
# A flag gives every value as text. All others stay text, as the account 0123 must.
_COUNTS = ("cores", "processes", "job_cpu", "ncpus", "mem", "n_workers")
_SWITCHES = ("nanny", "use_stdin")
_WORD_LISTS = ("worker_extra_args", "submit_command_extra", "cancel_command_extra")
_LINE_LISTS = ("job_extra_directives", "job_directives_skip", "job_script_prologue")
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def job_options(chosen: ClusterOptions, scratch: Path) -> dict[str, Any]:
    """Return the arguments for one of dask-jobqueue's clusters."""
    system = str(chosen.cluster)
    given = {name: _typed(name, value, system) for name, value in _underscored(chosen.jobqueue).items()}

    def site(name: str) -> Any:
        return dask.config.get(f"jobqueue.{given.get('config_name', system)}.{name}", None)

    def setting(name: str, default: Any) -> Any:
        return given.get(name) or site(name) or default

    cores = setting("cores", 1)
    options: dict[str, Any] = {"job_name": "pzcatalog"} | given
    options |= {
        "cores": cores,
        "processes": given.get("processes") or min(site("processes") or cores, cores),
        "memory": setting("memory", f"{_GIGABYTES_A_WORKER * cores}GB"),
        "log_directory": setting("log_directory", str(scratch / "logs")),
        "scheduler_options": _scheduler_options(site("scheduler_options") or {}, given.get("scheduler_options", {})),
        "worker_extra_args": list(setting("worker_extra_args", [])),
    }
    if options["processes"] > cores:
        raise InputError(f"A job of {cores} cores cannot run {options['processes']} processes. Raise its cores.")
    if system == "htcondor":
        return options | {"disk": setting("disk", "1GB")}
    walltime = str(setting("walltime", "01:00:00"))
    seconds = walltime_seconds(walltime, system)
    options["walltime"] = _spelled(seconds, system) if system != "slurm" else walltime
    if seconds and not any(re.fullmatch("--lifetime([= ].*)?", str(word)) for word in options["worker_extra_args"]):
        # Workers retire in turn, shortly before the batch system would kill them.
        lifetime, spread = _RETIREMENT * seconds, _RETIREMENT_SPREAD * seconds
        options["worker_extra_args"] += ["--lifetime", f"{lifetime:.0f}s", "--lifetime-stagger", f"{spread:.0f}s"]
    if system == "sge":  # dask-jobqueue asks it for neither cores nor memory
        megabytes_a_core = math.ceil(parse_bytes(options["memory"]) / cores / 2**20)
        options["resource_spec"] = setting("resource_spec", f"mem_free={megabytes_a_core}M")
        directives = list(setting("job_extra_directives", []))
        has_slots = any("-pe" in line.split() for line in [*directives, *setting("job_directives_skip", [])])
        options["job_extra_directives"] = directives if has_slots or cores == 1 else [*directives, f"-pe smp {cores}"]
    return options


def walltime_seconds(walltime: str, system: str) -> int:
    """Read a wall time as its batch system would. Zero is no limit."""
    if system == "slurm" and walltime.lower() in ("infinite", "unlimited"):
        return 0
    if not re.fullmatch(r"([0-9]+-)?[0-9]+(:[0-9]+){0,2}", walltime):
        raise InputError(f"The walltime {walltime!r} cannot be read. Write it as HH:MM:SS.")
    days, _, clock = walltime.rpartition("-")
    parts = clock.split(":")
    if days or len(parts) == 3 or (system == "lsf" and len(parts) == 2):
        units = [3600, 60, 1]
    else:
        units = [60, 1] if len(parts) == 2 or system in ("slurm", "lsf") else [1]
    return int(days or 0) * 86_400 + sum(int(part) * unit for part, unit in zip(parts, units, strict=False))


def _spelled(seconds: int, system: str) -> str:
    """Only Slurm knows days, and LSF knows no seconds."""
    if system == "lsf":
        return "{:02d}:{:02d}".format(*divmod(math.ceil(seconds / 60), 60))
    return f"{seconds // 3600:02d}:{seconds // 60 % 60:02d}:{seconds % 60:02d}"


def _scheduler_options(site: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    site, given = _underscored(site), _underscored(given)
    if {"host", "interface"} & set(given):  # Dask takes only one of the two
        site = {name: value for name, value in site.items() if name not in ("host", "interface")}
    return {"dashboard_address": "127.0.0.1:0"} | site | given


def _underscored(options: dict[str, Any]) -> dict[str, Any]:
    return {name.replace("-", "_"): value for name, value in options.items()}


def _typed(name: str, value: Any, system: str) -> Any:
    if name in _COUNTS:
        if not str(value).isdecimal() or (int(value) < 1 and name != "n_workers"):
            raise InputError(f"The jobqueue setting {name} cannot be {value!r}. Give a whole number above 0.")
        return int(value)
    if name in _SWITCHES:
        if str(value).lower() not in _TRUTH:
            raise InputError(f"The jobqueue setting {name} cannot be {value!r}. Give true or false.")
        return _TRUTH[str(value).lower()]
    if name == "scheduler_options" or (name == "job_extra_directives" and system == "htcondor"):
        if not isinstance(value, dict):
            raise InputError(f"The jobqueue setting {name} is a table. Write it under [jobqueue.{name}] in build.toml.")
    elif isinstance(value, str) and name in _WORD_LISTS + _LINE_LISTS:
        return shlex.split(value) if name in _WORD_LISTS else [value]
    return value
