import numpy as np
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from pzcatalog.pipeline.runs import in_order

NEAR = [0.0, 5e-324, 180.0, np.nextafter(180, 0), np.nextafter(180, 360), 180 + 1e-13]


@given(st.lists(st.tuples(st.floats(0, 360) | st.sampled_from(NEAR), st.integers(-3, 3)), max_size=300))
def test_rows_go_by_position_to_the_last_bit_and_then_by_id(rows):
    schema = pa.schema({"position": pa.float64(), "id": pa.int64()})
    table = pa.table([[row[place] for row in rows] for place in (0, 1)], schema=schema)
    assert list(zip(*in_order(table).to_pydict().values(), strict=True)) == sorted(rows)
