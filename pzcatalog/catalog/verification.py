"""Check a catalog against its manifest and the output contract."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from joblib import cpu_count

from pzcatalog.catalog.formats import SORT_KEY, ArrangedFormat, Format, Share, format_named
from pzcatalog.catalog.formats.blocks import pofz_of
from pzcatalog.catalog.manifest import Manifest
from pzcatalog.redshift.flags import OFF_GRID
from pzcatalog.storage.files import checksum, uncache
from pzcatalog.storage.ownership import files_under
from pzcatalog.storage.retrying import retrying

_TEXT_ROUNDING = 5e-5
_TABLES = ("weights.parquet", "nz.ecsv", "rejected.parquet", "model/model.json")


def find_problems(folder: Path, manifest: Manifest, advance: Callable[[int], None] = lambda rows: None) -> list[str]:
    """Return everything that is wrong: checksums, counts, RA bounds, order and normalisation."""
    slicing, formats = manifest.slicing, [format_named(name) for name in manifest.formats]
    slices = {
        kind.path(slicing, n): (n, kind) for kind in formats if isinstance(kind, Format) for n in range(slicing.size)
    }
    entries = [(kind, manifest.arranged.get(kind.name)) for kind in formats if isinstance(kind, ArrangedFormat)]
    arranged = {path: kind for kind, entry in entries if entry for path in entry.slices}

    def check(path: str) -> list[str]:
        problems = _check_bytes(folder, manifest, path)
        is_read = path in slices or (path in arranged and not arranged[path].is_copy(path))
        if is_read and problems != ["is missing"]:
            if path in slices:
                problems += _check_slice(folder / path, manifest, *slices[path])
            else:
                problems += _check_arranged(folder, manifest, path, arranged[path])
            uncache(folder / path)
        advance((manifest.files[path].rows or 0) if is_read else 0)
        return [f"{path}: {problem}" for problem in problems]

    expected = (*slices, *arranged, *_TABLES)
    problems = [f"{path}: is not in the manifest" for path in expected if path not in manifest.files]
    with ThreadPoolExecutor(cpu_count()) as pool:
        try:
            problems += [problem for found in pool.map(check, manifest.files) for problem in found]
        finally:
            pool.shutdown(cancel_futures=True)
    for kind in formats:
        names = (f"{kind.folder}/{name}" for name in _visible_files(folder / kind.folder))
        problems += [f"{name}: does not belong to this catalog" for name in names if name not in manifest.files]
        if isinstance(kind, ArrangedFormat):
            held = (path for path in manifest.files if arranged.get(path) is kind and not kind.is_copy(path))
            if sum(manifest.files[path].rows or 0 for path in held) != manifest.rows["photometry"].used:
                problems.append(f"manifest.json: the {kind.name} files do not add up to the galaxies written")
    return problems + list(_check_counts(folder, manifest))


def _visible_files(folder: Path) -> Iterator[str]:
    for path in sorted(folder.glob("[!.]*")):
        yield from (name for name in files_under(folder, path.name) if "/." not in name)


def _check_bytes(folder: Path, manifest: Manifest, path: str) -> list[str]:
    found = retrying(folder / path, lambda: checksum(folder / path))
    if found is None:
        return ["is missing"]
    return [] if found == manifest.files[path].xxh3_128 else ["its checksum differs from the manifest's"]


def _check_slice(path: Path, manifest: Manifest, number: int, file_format: Format) -> list[str]:
    problems: dict[str, None] = {}
    rows, last = 0, None
    try:
        for block in file_format.read(path, manifest.contents):
            rows += len(block)
            keys = pa.concat_batches([*([last] if last else []), block.select(["ra", "id"])])
            last = keys[-1:]
            problems |= dict.fromkeys(_check_pofz(block, manifest))
            if manifest.sliced_by_ra:
                problems |= dict.fromkeys(_check_positions(keys, *manifest.slicing.edges[number : number + 2]))
    except Exception as error:  # damaged bytes fail in as many ways as there are libraries
        return [*problems, f"cannot be read ({error})"]
    if rows != (expected := manifest.slices[number].rows):
        problems[f"has {rows:,} rows where the manifest has {expected:,}"] = None
    return list(problems)


def _check_arranged(folder: Path, manifest: Manifest, path: str, file_format: ArrangedFormat) -> list[str]:
    problems: dict[str, None] = {}
    rows, last_key = 0, 0
    try:
        bounds = file_format.key_ranges(path).ravel()
        for block in filter(len, file_format.read(folder / path, manifest.contents, Share())):
            keys = block[SORT_KEY].to_numpy()
            problems |= dict.fromkeys(_check_pofz(block, manifest))
            if (np.diff(keys, prepend=last_key) < 0).any():
                problems["is not in order"] = None
            if not (np.searchsorted(bounds, keys, side="right") % 2).all():
                problems["has a row that belongs in another file"] = None
            rows, last_key = rows + len(block), keys[-1]
    except Exception as error:  # as for a slice
        return [*problems, f"cannot be read ({error})"]
    if rows != (expected := manifest.files[path].rows or 0):
        problems[f"has {rows:,} rows where the manifest has {expected:,}"] = None
    return list(problems)


def _check_positions(keys: pa.RecordBatch, low: float, high: float) -> Iterator[str]:
    ra = keys["ra"].to_numpy()
    if not ((ra >= low) & (ra < high)).all():
        yield f"has an RA outside {low:g} to {high:g} degrees"
    ties = np.flatnonzero(ra[1:] == ra[:-1])
    if (ra[1:] < ra[:-1]).any() or pc.any(pc.less(keys["id"].take(ties + 1), keys["id"].take(ties))).as_py():
        yield "is not in order of (ra, id)"


def _check_pofz(block: pa.RecordBatch, manifest: Manifest) -> Iterator[str]:
    pofz, grid = pofz_of(block), manifest.grid
    total = np.einsum("ij->i", pofz) * grid.dz
    off_grid = (block["flags"].fill_null(OFF_GRID).to_numpy() & OFF_GRID) > 0
    normalised = np.abs(total - 1) <= grid.size * grid.dz * _TEXT_ROUNDING + 1e-4
    if not (normalised | ((total == 0) & off_grid)).all() or pofz.min(initial=0) < 0:
        yield "has a p(z) that is not normalised"


def _check_counts(folder: Path, manifest: Manifest) -> Iterator[str]:
    for name, counts in manifest.rows.items():
        if counts.read != counts.used + counts.rejected + counts.not_selected:
            yield f"manifest.json: the {name} rows read are not the sum of those used, rejected and not selected"
    if sum(entry.rows for entry in manifest.slices) != manifest.rows["photometry"].used:
        yield "manifest.json: the slices do not add up to the galaxies written"
    rejected = sum(counts.rejected for counts in manifest.rows.values())
    for name, expected in (("rejected.parquet", rejected), ("weights.parquet", manifest.rows["training"].used)):
        try:
            rows = pq.read_metadata(folder / name).num_rows
        except (OSError, pa.ArrowException):
            continue  # its checksum has told already
        if rows != expected:
            yield f"{name}: has {rows:,} rows where the manifest has {expected:,}"
