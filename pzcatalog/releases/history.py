"""releases.json: the folders that `release` made, and the `current` link among them."""

import json
import logging
import re
from collections.abc import Collection
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, Field

from pzcatalog.catalog.folder import remove_catalog
from pzcatalog.catalog.manifest import CURRENT, HISTORY
from pzcatalog.errors import BuildError, InputError
from pzcatalog.storage.files import atomic_path, sync, write_text
from pzcatalog.storage.ownership import in_the_way
from pzcatalog.storage.versions import FORMAT_VERSION, check_format_version

RELEASES = "releases"
_NAME = r"\d{8}T\d{6}Z-[0-9a-f]{8}"
_log = logging.getLogger(__name__)


class Release(BaseModel):
    """One versioned folder."""

    name: str = Field(pattern=f"^{_NAME}$")
    fingerprint: str
    state: Literal["building", "failed a gate", "released", "rolled back"] = "building"


class History(BaseModel):
    """The releases of one output folder, oldest first. Only folders listed here are ever pruned."""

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
                f"{root / HISTORY} is damaged. Restore it, or remove it. Without it, the releases so far are never "
                "pruned, and inputs that were rolled back are released again, so correct those first."
            ) from None

    def save(self) -> None:
        """Write the history atomically."""
        write_text(
            self.root / HISTORY,
            self.model_copy(update={"format_version": FORMAT_VERSION}).model_dump_json(indent=1) + "\n",
        )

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

    def prune(self, keep: int, spared: Release, inputs: Collection[Path]) -> None:
        """Keep the last good releases, the current one, `spared`, and any that holds an input.

        A rolled-back release loses its files but stays in the history, so that the timer never releases it again.
        """
        good = [entry.name for entry in self.releases if entry.state == "released"]
        kept = {*good[-keep:], self.current, spared.name}
        for entry in self.releases:
            folder = self.path_of(entry.name)
            if entry.name in kept or any(path.resolve().is_relative_to(folder.resolve()) for path in inputs):
                kept.add(entry.name)
                continue
            try:
                remove_catalog(folder)
            except OSError as error:
                _log.warning(f"{folder} cannot be pruned ({error}). The next release will try again.")
                kept.add(entry.name)
        self.releases = [entry for entry in self.releases if entry.name in kept or entry.state == "rolled back"]
        self.save()

    def check_link(self) -> None:
        """Refuse a `current` that points anywhere but at a release."""
        link = self.root / CURRENT
        if link.is_symlink() and not re.fullmatch(f"{RELEASES}/{_NAME}", link.readlink().as_posix()):
            raise in_the_way(link)
