import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from pzcatalog.catalog.digits import angle_cells, fixed_cells
from pzcatalog.catalog.text import RowFormatter, as_cells, from_cells, split_rows


@pytest.mark.parametrize("decimals", [4, 6])
@given(
    arrays(
        np.float32,
        (3, 17),
        elements=st.floats(0, 99, width=32) | st.floats(0, 2**-10, width=32) | st.floats(0, 2**17, width=32),
    )
)
def test_values_are_written_as_printf_would_and_read_back(decimals, values):
    text = RowFormatter(decimals)(
        [pa.array(["a", "bb", "c" * 20]), pa.array(list("123"))], values, [pa.array(list("xyz"))]
    ).tobytes()
    expected = [[cell if float(cell := f"{value:.{decimals}f}") else "0" for value in row] for row in values.tolist()]
    assert text.decode() == "".join(
        f"{a} {b} {' '.join(row)} {c}\n"
        for a, b, row, c in zip(["a", "bb", "c" * 20], "123", expected, "xyz", strict=True)
    )
    cells, parsed = split_rows(text, 2, 17, 1)
    assert [column.to_pylist() for column in cells] == [["a", "bb", "c" * 20], list("123"), list("xyz")]
    np.testing.assert_allclose(parsed, np.array(expected, float), rtol=2e-7)


def test_every_four_decimal_value_is_written_and_read():
    values = (np.arange(1_000_000) / 1e4).astype(np.float32).reshape(-1, 100)
    text = RowFormatter()([pa.repeat("x", len(values))], values).tobytes()
    assert text.split()[2:101] == [b"%.4f" % (n / 1e4) for n in range(1, 100)]
    assert text.endswith(b" 99.9999\n")
    np.testing.assert_allclose(split_rows(text, 1, 100, 0)[1], values, rtol=2e-7)


def test_angles_read_back_as_the_same_float():
    rng = np.random.default_rng(0)
    edges = np.append(np.arange(241) * 1.5, 10.0 ** np.arange(-8, 4))
    angles = np.concatenate(
        [
            rng.uniform(-90, 360, 200_000),
            10 ** rng.uniform(-9, 3, 50_000),
            edges,
            np.nextafter(edges, 0),
            np.nextafter(edges, 999),
        ]
    )
    assert list(map(float, angle_cells(angles).to_pylist())) == angles.tolist()
    assert angle_cells(np.array([142.188789562506, -0.05, 10, 0, np.nan])).to_pylist() == [
        "142.188789562506",
        "-0.05",
        "10.0",
        "0",
        "nan",
    ]


@given(arrays(np.float32, 20, elements=st.floats(-1e4, 1e4, width=32)))
def test_redshifts_have_five_decimals(values):
    assert fixed_cells(values, 5).to_pylist() == [
        f"{value:.5f}".replace("-0.00000", "0.00000") for value in values.tolist()
    ]


@settings(max_examples=300)
@given(st.lists(st.text() | st.sampled_from(["-", "%41", "#", "a b", "\u2028", "nan"]), min_size=1))
def test_no_text_can_break_a_row_and_all_of_it_comes_back(texts):
    cells = as_cells(pa.array(texts, pa.string()))
    assert all(
        cell.split() == [cell] == cell.splitlines() and not set(cell) & set("#\"'") for cell in cells.to_pylist()
    )
    assert from_cells(cells, pa.string()).to_pylist() == texts


@pytest.mark.parametrize(
    "row",
    [
        "a 1 2",
        "a 1 2 3 4",
        "a 1  3",
        "a 1 x 3",
        "a 1 -2 3",
        "a 1.2.3 1 1",
        "a 1.23x5 1 1",
        "a 1,2345 1 1",
        "a\t1 2 3",
        "",
    ],
)
def test_a_malformed_row_is_refused(row):
    with pytest.raises(ValueError, match="well-formed"):
        split_rows(f"a 1 2 3\n{row}\na 1 2 3\n".encode(), 1, 3, 0)


@given(st.lists(st.integers(0, 2**64 - 1) | st.sampled_from([0, 10**8 - 1, 10**8, 10**16 - 1, 10**16, 10**16 + 1])))
def test_whole_numbers_are_written_as_python_would(values):
    assert as_cells(pa.array(values, pa.uint64())).to_pylist() == list(map(str, values))
