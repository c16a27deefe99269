"""The photometric sample and the four spectroscopic surveys, as tables and files."""

import shutil
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from joblib import cpu_count

from pzcatalog.errors import InputError
from pzcatalog.mock.footprint import draw_positions
from pzcatalog.mock.population import BANDS, FAINT_LIMIT, Galaxies, detected, draw_galaxies, observe

PAPER_GALAXIES = 769_582
_FILE_ROWS = 1_000_000
_FIRST_ID = 2**60  # above 2^53, so that any trip through a float shows
_ROW_BYTES = 60
_BATCH = 200_000
_MARK = {b"pzcatalog": b"mock"}

Selection = Callable[[np.ndarray], np.ndarray]


class Survey(NamedTuple):
    """One row of the paper's Table 1."""

    name: str
    objects: int
    observations: int
    selects: Selection
    faintest: float = FAINT_LIMIT


def _sdss(magnitudes: np.ndarray) -> np.ndarray:
    return magnitudes[:, 2] <= 18


def deep_cuts(magnitudes: np.ndarray) -> list[np.ndarray]:
    """Return the three colour cuts of mockDEEP, which Table 1 lists without "and" or "or"."""
    _, g, r, i, _ = magnitudes.T
    return [g - r < 2.35 * (r - i) - 0.45, g - r < 1.95, (r - i > 1.1) & (r - i < 2)]


def _deep(magnitudes: np.ndarray) -> np.ndarray:
    return np.all(deep_cuts(magnitudes), axis=0)


def _flux_limited(magnitudes: np.ndarray) -> np.ndarray:
    return np.all(magnitudes[:, :4] < [23, 23, 22, 22], axis=1)


def _luminous_red(magnitudes: np.ndarray) -> np.ndarray:
    _, g, r, i, _ = magnitudes.T
    red = ((r - i) - (g - r) / 8 >= 0.55) & (0.7 * (g - r) + 1.2 * (r - i - 0.18) >= 1.6)
    return red & (i >= 17.5) & (i <= 19.8) & (g - r > 0.5) & (g - r < 3) & (r - i < 2)


SURVEYS = (
    Survey("SDSS", 531_672, 531_672, _sdss, faintest=18.0),
    Survey("DEEP", 2_419, 31_716, _deep),
    Survey("TKRS+CFRS+CNOC2", 1_827, 23_681, _flux_limited),
    Survey("2SLAQ", 11_082, 51_251, _luminous_red),
)


def training_scale(galaxies: int) -> float:
    """Return the share of the paper's training set that goes with a photometric sample."""
    return float(np.clip(galaxies / PAPER_GALAXIES, 0.005, 1))


def mock_photometry(galaxies: int, seed: int = 0, part: int = 0) -> pa.Table:
    """Return one independent part of the photometric sample, with its true redshifts and types."""
    rng = np.random.default_rng([seed, 0, part])
    truth, magnitudes = _draw_selected(rng, galaxies, detected, FAINT_LIMIT)
    ids = _FIRST_ID + part * _FILE_ROWS + np.arange(galaxies)
    return pa.table(_columns(ids, *draw_positions(rng, galaxies), magnitudes, truth))


def mock_training(scale: float = 1.0, seed: int = 0, surveys: tuple[Survey, ...] = SURVEYS) -> pa.Table:
    """Return the spectroscopic surveys. Repeat observations of a galaxy share its `object`."""
    tables = []
    first_row = first_object = 0
    for number, survey in enumerate(surveys, start=1):
        rng = np.random.default_rng([seed, number])
        objects, rows = (max(1, round(scale * count)) for count in (survey.objects, survey.observations))
        truth, magnitudes = _draw_selected(rng, objects, survey.selects, survey.faintest)
        owner = np.arange(rows) % objects
        magnitudes = np.concatenate([magnitudes, _observe_again(rng, truth.flux[owner[objects:]])])
        ra, dec = draw_positions(rng, objects)
        columns = _columns(first_row + np.arange(rows), ra[owner], dec[owner], magnitudes, truth.take(owner))
        tables.append(pa.table({**columns, "survey": [survey.name] * rows, "object": first_object + owner}))
        first_row, first_object = first_row + rows, first_object + objects
    return pa.concat_tables(tables)


def write_mock(
    galaxies: int,
    output: Path,
    seed: int,
    scale: float | None = None,
    advance: Callable[[int], None] = lambda rows: None,
) -> None:
    """Write output/photometry/ in parallel parts, and then output/training.parquet."""
    folder, parts = output / "photometry", range(-(-galaxies // _FILE_ROWS))
    for path in [*folder.glob("*"), *output.glob("training.parquet")]:
        if not _is_mock(path):
            raise InputError(f"{path} is not part of a mock, and would be lost. Choose another --output.")
    nearest_folder = next(path for path in (output, *output.absolute().parents) if path.exists())
    if shutil.disk_usage(nearest_folder).free < (needed := _ROW_BYTES * galaxies):
        raise InputError(f"{galaxies:,} galaxies need {needed / 1e9:,.1f} GB. Free some disk, or make fewer.")
    (output / "training.parquet").unlink(missing_ok=True)
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)

    def write_part(part: int) -> int:
        table = mock_photometry(min(_FILE_ROWS, galaxies - part * _FILE_ROWS), seed, part)
        _write(table, folder / f"part-{part:05d}.parquet")
        return len(table)

    with ThreadPoolExecutor(min(cpu_count(), 16)) as pool:
        for rows in pool.map(write_part, parts):
            advance(rows)
    _write(mock_training(training_scale(galaxies) if scale is None else scale, seed), output / "training.parquet")


def _write(table: pa.Table, path: Path) -> None:
    draft = path.with_name(f".{path.name}.tmp")
    pq.write_table(table.replace_schema_metadata(_MARK), draft, use_dictionary=["survey"])
    draft.replace(path)


def _is_mock(path: Path) -> bool:
    try:
        return path.name.endswith(".parquet.tmp") or pq.read_schema(path).metadata == _MARK
    except (OSError, pa.ArrowException):
        return False


def _draw_selected(
    rng: np.random.Generator, size: int, selects: Selection, faintest: float
) -> tuple[Galaxies, np.ndarray]:
    """Draw and observe galaxies until `size` of them pass a selection."""
    batches: list[tuple[np.ndarray, ...]] = []
    found = 0
    while found < size or not batches:
        truth = draw_galaxies(rng, min(_BATCH, 100 * size + 1), faintest)
        magnitudes = observe(rng, truth.flux)
        chosen = np.flatnonzero(detected(magnitudes) & selects(magnitudes))
        batches.append((*truth.take(chosen), magnitudes[chosen]))
        found += len(chosen)
    *properties, magnitudes = (np.concatenate(column)[:size] for column in zip(*batches, strict=True))
    return Galaxies(*properties), magnitudes


def _observe_again(rng: np.random.Generator, flux: np.ndarray) -> np.ndarray:
    """Return a repeat observation of each galaxy. Targets are chosen once, but must be detected anew."""
    magnitudes = observe(rng, flux)
    while (missed := ~detected(magnitudes)).any():
        magnitudes[missed] = observe(rng, flux[missed])
    return magnitudes


def _columns(
    ids: np.ndarray, ra: np.ndarray, dec: np.ndarray, magnitudes: np.ndarray, truth: Galaxies
) -> dict[str, np.ndarray]:
    return {
        "id": ids,
        "ra": ra,
        "dec": dec,
        **dict(zip(BANDS, magnitudes.T, strict=True)),
        "redshift": truth.redshift.astype(np.float32),
        "type": truth.type.astype(np.float32),
    }
