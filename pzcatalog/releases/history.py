"""releases.json: the folders that `release` made, and the `current` link among them."""

import json
import shutil
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, Field

from pzcatalog.catalog.manifest import CURRENT, HISTORY
from pzcatalog.errors import BuildError, InputError
from pzcatalog.storage.files import atomic_path, sync, write_text
from pzcatalog.storage.versions import FORMAT_VERSION, check_format_version

RELEASES = "releases"


class Release(BaseModel):
    """One versioned folder."""

    name: str = Field(pattern=r"^\d{8}T\d{6}Z-[0-9a-f]{8}$")
    fingerprint: str
    state: Literal["building", "failed a gate", "released", "rolled back"] = "building"


class History(BaseModel):
    """The releases of one output folder, oldest first. Only folders listed here are ever removed."""

    format_version: int = FORMAT_VERSION
    releases: list[Release] = []
    root: Path = Field(exclude=True)

    @classmethod
    def read(cls, root: Path) -> "History":
        """Read a folder's history, which starts empty."""
        if not (root / HISTORY).exists():
            return cls(root=root)
        try:
            stored = json.loads((root / HISTORY).read_bytes())
            check_format_version(root / HISTORY, stored)
            return cls(root=root, **stored)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError):
            raise BuildError(
                f"{root / HISTORY} is damaged. Remove it; the releases so far will never be pruned."
            ) from None

    def save(self) -> None:
        """Write the history atomically."""
        write_text(self.root / HISTORY, self.model_dump_json(indent=1) + "\n")

    def path_of(self, name: str) -> Path:
        """Return a release's folder."""
        return self.root / RELEASES / name

    @property
    def current(self) -> str | None:
        """The name of the release that readers see."""
        link = self.root / CURRENT
        return link.readlink().name if link.is_symlink() and link.exists() else None

    def switch_to(self, name: str) -> None:
        """Point `current` at a release, in one step."""
        with atomic_path(self.root / CURRENT, durable=False) as link:
            link.symlink_to(Path(RELEASES, name), target_is_directory=True)
        sync(self.root)

    def prune(self, keep: int, spared: Release) -> None:
        """Keep the last good releases, the current one and `spared`."""
        good = [entry.name for entry in self.releases if entry.state == "released"]
        kept = {*good[-keep:], self.current, spared.name}
        for entry in self.releases:
            if entry.name not in kept:
                shutil.rmtree(self.path_of(entry.name), ignore_errors=True)  # it refuses a link
        self.releases = [entry for entry in self.releases if entry.name in kept or self.path_of(entry.name).exists()]
        self.save()
