"""The output formats. Each module declares one `Format`, which `registry.FORMATS` names."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from pzcatalog.catalog.formats.blocks import Blocks, Contents
from pzcatalog.catalog.slices import Slicing
from pzcatalog.registry import FORMATS, look_up


class RowBytes(NamedTuple):
    """About how much disk a galaxy takes."""

    fixed: float
    per_point: float = 0  # of the grid
    per_filled_point: float = 0  # more, where p(z) is not zero


@dataclass(frozen=True, repr=False)
class Format:
    """All that is known of an output format."""

    name: str
    folder: str
    suffix: str
    write: Callable[[Path, Contents, Blocks], str | None]  # one slice; it returns the file's checksum
    read: Callable[[Path, Contents], Iterator[pa.RecordBatch]]
    row_bytes: RowBytes
    slice_name: Callable[[Slicing, int], str] = Slicing.name
    needs_ra: bool = False
    grid_points: int | None = None  # if it can hold no other number
    input_columns: tuple[str, ...] = ()  # that blocks bring along, as _NAME, if the photometry has them

    def __repr__(self) -> str:
        return f"<Format {self.name}>"

    def path(self, slicing: Slicing, number: int) -> str:
        """Return a slice's file, relative to the catalog."""
        return f"{self.folder}/pofz.{self.slice_name(slicing, number)}.{self.suffix}"


def format_named(name: str) -> Format:
    """Return a registered format."""
    return look_up(FORMATS, name)
