import io

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from hypothesis import given, settings
from hypothesis import strategies as st

from pzcatalog.catalog.formats.blocks import as_lists
from pzcatalog.catalog.parquet_lists import write_with_lists


@settings(max_examples=40)
@given(st.sampled_from([2, 3, 64, 65, 100, 8193]), st.lists(st.integers(1, 1500), max_size=3), st.integers(0, 999))
def test_arrow_reads_what_it_would_have_written(size, groups, seed):
    rng, groups = np.random.default_rng(seed), [rows if size < 1000 else rows % 30 + 1 for rows in groups]
    rows, gaps = sum(groups), rng.random(sum(groups)) < 0.2
    table = pa.table({
        "id": pa.array(rng.integers(0, 2**64, rows, np.uint64), mask=gaps),
        "pofz": as_lists(rng.random((rows, size)) * (rng.random((rows, size)) < 0.3)),
        "é, note": pa.array(["ü" * count for count in rng.integers(0, 9, rows)], pa.string(), mask=~gaps),
        "flags": rng.integers(-1, 32, rows, np.int16),
    }).replace_schema_metadata({"pzcatalog": "{}"})  # fmt: skip
    batches = [table.slice(sum(groups[:at]), rows).to_batches()[0] for at, rows in enumerate(groups)]
    write_with_lists(ours := io.BytesIO(), table.schema, "pofz", batches)
    with pq.ParquetWriter(theirs := io.BytesIO(), table.schema) as writer:
        for batch in batches or [table]:
            writer.write(batch)
    found, expected = pq.ParquetFile(ours), pq.ParquetFile(theirs)
    assert found.read().equals(table)
    assert found.schema.equals(expected.schema)
    assert found.metadata.metadata == expected.metadata.metadata
    assert (found.metadata.num_rows, found.num_row_groups) == (rows, expected.num_row_groups)
    for number in range(len(groups)):
        group, same = found.metadata.row_group(number), expected.metadata.row_group(number)
        assert [group.column(n).statistics for n in (0, 2, 3)] == [same.column(n).statistics for n in (0, 2, 3)]
        assert (group.column(1).path_in_schema, group.column(1).num_values) == (
            same.column(1).path_in_schema,
            same.column(1).num_values,
        )
