"""What a build would make of a table."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from pzcatalog.tables.options import TableOptions
from pzcatalog.tables.rows import NeedsTextError, Rows, Selection, read_rows
from pzcatalog.tables.source import TRAINING_ROLES, Schema, Source, open_source

_MOST_ROWS = 500_000
_FIRST_ROWS = 5


class Inspection(NamedTuple):
    """Text for people."""

    overview: str
    ranges: list[tuple[str, ...]]
    remarks: list[str]
    first_rows: list[tuple[str, ...]]


def inspect_table(options: TableOptions) -> Inspection:
    """Read the start of the photometry as a build would, looking for a training set's roles too."""
    source = open_source(options, TRAINING_ROLES)
    batches, schema = _first_batches(source, source.schema, Selection(min_bands=options.min_bands)), source.schema
    mapping, read = source.files[0].mapping.describe(schema.bands), sum(rows.read for rows in batches)
    magnitudes = np.concatenate([rows.galaxies.magnitudes for rows in batches] or [np.empty((0, len(schema.bands)))])
    columns = {
        role: pa.chunked_array([rows.roles[role] for rows in batches])
        for role in source.files[0].mapping.roles
        if batches
    }
    values = {role: column.to_numpy() for role, column in columns.items()} | dict(
        zip(schema.bands, magnitudes.T, strict=True)
    )
    reasons = Counter(reason for rows in batches for reason in rows.rejected["reason"].to_pylist())

    remarks = [f"Of {'the first ' * (read >= _MOST_ROWS)}{read:,} rows, {len(magnitudes):,} would get a p(z)."]
    remarks += [f"  {count:,} would be rejected: {reason}." for reason, count in reasons.most_common()]
    if "id" in columns and (repeats := len(columns["id"]) - len(columns["id"].unique())):
        remarks.append(f"{repeats:,} rows repeat the id of another.")
    absent = {
        "id": "There is no id column, so rows would be numbered.",
        "ra": "There is no RA column, so p(z) would go into numbered files.",
        "redshift": "There is no redshift column, so this cannot be a training set.",
    }
    remarks += [remark for role, remark in absent.items() if not source.has(role)]
    kinds = " and ".join(dict.fromkeys(file.table.kind for file in source.files))
    exact = all(file.table.rows_are_exact for file in source.files)
    size = f"{read:,}" if read < _MOST_ROWS else f"{'' if exact else 'about '}{source.rows:,}"
    first = zip(*(map(_cell, column[:_FIRST_ROWS]) for column in values.values()), strict=True)
    return Inspection(
        f"{len(source.files):,} {kinds} file{'s' * (len(source.files) > 1)}, {size} rows",
        [(role, mapping[role], *_range_of(column)) for role, column in values.items()],
        remarks,
        [tuple(values), *first],
    )


def _first_batches(source: Source, schema: Schema, selection: Selection) -> list[Rows]:
    batches: list[Rows] = []
    read = 0
    try:
        for file in source.files:
            for piece in file.table.pieces(_MOST_ROWS):
                for rows in read_rows(file, piece, schema, selection, read):
                    batches.append(rows)
                    if (read := read + rows.read) >= _MOST_ROWS:
                        return batches
    except NeedsTextError as error:
        return _first_batches(source, schema.with_text(error.args[0]), selection)
    return batches


def _range_of(column: np.ndarray) -> tuple[str, ...]:
    if column.dtype.kind != "f":
        return (_cell(min(column)), "", _cell(max(column)), "", "") if len(column) else ("",) * 5
    finite = column[np.isfinite(column)]
    spread = map(_cell, np.percentile(finite, [0, 50, 100])) if len(finite) else ("",) * 3
    return (*spread, f"{np.isinf(column).sum():,}", f"{np.isnan(column).sum():,}")


def _cell(value: object) -> str:
    if isinstance(value, float | np.floating):
        return "undetected" if np.isinf(value) else "missing" if np.isnan(value) else f"{value:.4f}"
    return str(value).replace("\n", "\\n")
