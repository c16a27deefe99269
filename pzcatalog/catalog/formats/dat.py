"""The pofz text files."""

from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa

from pzcatalog.catalog.files import atomic_file
from pzcatalog.catalog.formats.blocks import CORE_COLUMNS, Blocks, Contents, pofz_of, regrouped, safe_name
from pzcatalog.catalog.text import RowFormatter, as_cells, fixed_cells, from_cells, split_rows
from pzcatalog.redshift.flags import MEANINGS

REDSHIFT_DECIMALS = 5
_READ_BYTES = 4 << 20


def header(contents: Contents) -> str:
    """Return the comment lines."""
    grid = contents.grid
    names = [*CORE_COLUMNS, *(f"p{i:03d}" for i in range(grid.size)), *map(safe_name, contents.extras)]
    return (
        f"# {' '.join(names)}\n"
        f"# grid: {grid.size} redshifts from {grid.first!r} to {grid.last!r}, dz = {grid.dz!r}\n"
        "# units: ra and dec in degrees; p per unit redshift, so that sum(p) dz = 1\n"
        f"# flags: {'; '.join(f'{bit} = {meaning}' for bit, meaning in MEANINGS.items())}\n"
    )


def write(path: Path, contents: Contents, blocks: Blocks) -> str:
    """Write one slice."""
    formatter = RowFormatter()
    with atomic_file(path) as file:
        file.write(header(contents).encode())
        for block in regrouped(blocks(), 2 * contents.block_rows):
            position = [as_cells(block[name]) for name in ("id", "ra", "dec")]
            redshift = [
                fixed_cells(block[name].to_numpy(), REDSHIFT_DECIMALS) for name in ("z_phot", "z_err")
            ]
            extras = [as_cells(block[name]) for name in contents.extras]
            file.write(formatter([*position, *redshift, as_cells(block["flags"])], pofz_of(block), extras))
    return file.checksum


def read(path: Path, contents: Contents) -> Iterator[pa.RecordBatch]:
    """Stream one slice."""
    for text in whole_lines(path):
        cells, pofz = split_rows(text, len(CORE_COLUMNS), contents.grid.size, len(contents.extras))
        named = zip(contents.columns, cells, strict=True)
        yield contents.block(
            {name: from_cells(column, contents.schema.field(name).type) for name, column in named}, pofz
        )


def whole_lines(path: Path) -> Iterator[bytes]:
    """Stream the rows of a text file, after its comments."""
    with path.open("rb") as file:
        while file.peek(1).startswith(b"#"):
            file.readline()
        while text := file.read(_READ_BYTES) + file.readline():
            if not text.endswith(b"\n"):
                raise ValueError("the last row is cut short")
            yield text
