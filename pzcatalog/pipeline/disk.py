"""Estimate the disk that a build needs."""

import shutil
from collections.abc import Sequence
from pathlib import Path

from pzcatalog.errors import InputError
from pzcatalog.tables.source import Schema

_CARRIED_BYTES = 16
# Bytes for each galaxy and for each of its grid points. Text is sized for p(z) that fill two thirds of the grid.
_FORMAT_BYTES = {
    "dat": (80, 5.3),
    "dr7": (130, 6.7),
    "parquet": (40, 2.7),
    "fits": (40, 4),
    "qp": (40, 4),
    "index": (4, 0),
}
_PART_BYTES = (50, 2.7)


def working_row_bytes(schema: Schema, precise: bool) -> int:
    """Return the size of a galaxy in a run or a chunk."""
    return 25 + len(schema.bands) * (8 if precise else 4) + _CARRIED_BYTES * len(schema.carried)


def work_bytes(rows: float, schema: Schema, precise: bool) -> float:
    """Return the size of the runs, their id hashes and the chunks."""
    return rows * (2 * working_row_bytes(schema, precise) + 8)


def output_bytes(
    rows: float, formats: Sequence[str], grid_points: int, carried: int, rows_in_parts: int = 0
) -> float:
    """Return the size of the slices, and of the parts that crowded ones are joined from."""
    sizes = [(rows, _FORMAT_BYTES[name]) for name in formats] + [(rows_in_parts, _PART_BYTES)]
    return sum(count * (fixed + each * (grid_points + 4 * carried)) for count, (fixed, each) in sizes)


def require_disk(work: Path, needed: float, reusable: str = "") -> None:
    """Refuse to go on with too little room. Work files that match `reusable` count as room."""
    free = shutil.disk_usage(work).free
    if needed > free + sum(path.stat().st_size for path in (work.glob(reusable) if reusable else ())):
        raise InputError(
            f"{work.parent} has {_size(free)} of disk free, and this build needs about {_size(needed)}. Free some "
            "space, choose another --output, or write less with --format parquet, --ra-range or --sample."
        )


def _size(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.1f} MB"
