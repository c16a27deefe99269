"""The settings that say where tasks run."""

from pathlib import Path
from typing import Any, NamedTuple

from pzcatalog.settings import Settings


class ClusterOptions(NamedTuple):
    """The cluster settings, under the same names."""

    workers: int | None
    scheduler: str | None
    cluster: str | None
    jobqueue: dict[str, Any]
    tls: bool
    tls_ca_file: Path | None
    tls_cert: Path | None
    tls_key: Path | None
    worker_timeout: float | None
    performance_report: Path | None

    @classmethod
    def of(cls, settings: Settings) -> "ClusterOptions":
        """Take them from all the settings."""
        return cls(**{name: getattr(settings, name) for name in cls._fields})

    @property
    def patience(self) -> float:
        """The seconds to wait without a worker."""
        return self.worker_timeout or (3600 if self.cluster else 120)
