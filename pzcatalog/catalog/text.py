"""Rows of p(z) as text, written and read by compiled kernels."""

from collections.abc import Sequence
from urllib.parse import quote, unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pzcatalog.neighbors.jit import helper, kernel
from pzcatalog.neighbors.lanes import load_word, store_word

BREAKS_A_ROW = r"""[%#"'\\\p{C}\p{Z}]|^-$"""
BREAKS_ASCII = r"[^ -$&-~]"
_NO_TEXT = "-"
_NUMBER_BYTES = 22  # a space, and the longest number that fits an int64
_SPACE, _NEWLINE, _POINT, _MINUS, _ZERO = b" \n.-0"


def _words(texts: list[str]) -> np.ndarray:
    return np.array(texts, "S8").view(np.uint64)


_WHOLE_PARTS = _words([f" {whole}." for whole in range(100)])
_FRACTIONS = _words([f"{fraction:04d}" for fraction in range(10_000)]).astype(np.uint32)


def escape(column: pa.Array, unsafe: str = BREAKS_A_ROW) -> pa.Array:
    """Percent-encode the characters that match `unsafe`, as in a URL."""
    rows = pc.match_substring_regex(column, unsafe).fill_null(False)
    if not pc.any(rows).as_py():
        return column
    cells = column.filter(rows).to_pylist()
    letters = pa.array(sorted(set("".join(cells))))
    matching = letters.filter(pc.match_substring_regex(letters, unsafe)).to_pylist()
    codes = {ord(letter): quote(letter, safe="") for letter in matching}
    escaped = ["%2D" if cell == _NO_TEXT else cell.translate(codes) for cell in cells]
    return pc.replace_with_mask(column, rows, pa.array(escaped, column.type))


def unescape(column: pa.Array) -> pa.Array:
    """Undo `escape`."""
    rows = pc.match_substring(column, "%").fill_null(False)
    cells = [unquote(cell) for cell in column.filter(rows).to_pylist()]
    return pc.replace_with_mask(column, rows, pa.array(cells, column.type)) if cells else column


def as_cells(column: pa.Array) -> pa.Array:
    """Return a column as text that reads back exactly, and that no value can split or end."""
    if column.type != pa.string():
        return column.cast(pa.string()).fill_null("nan")
    return pc.if_else(pc.equal(column, ""), None, escape(column)).fill_null(_NO_TEXT)


def from_cells(cells: pa.Array, kind: pa.DataType) -> pa.Array:
    """Undo `as_cells`."""
    if kind == pa.string():
        return unescape(pc.if_else(pc.equal(cells, _NO_TEXT), "", cells))
    return (cells if pa.types.is_floating(kind) else pc.if_else(pc.equal(cells, "nan"), None, cells)).cast(
        kind
    )


def fixed_cells(values: np.ndarray, decimals: int) -> pa.Array:
    """Return numbers as text with a fixed number of decimals."""
    offsets, data = _fixed_cells(values.astype(np.float64), decimals)
    return pa.Array.from_buffers(pa.string(), len(values), [None, pa.py_buffer(offsets), pa.py_buffer(data)])


class RowFormatter:
    """Joins cells and a matrix of non-negative values into lines. The result lasts until the next call."""

    def __init__(self, decimals: int = 4) -> None:
        self._decimals, self._buffer = decimals, np.empty(0, np.uint8)

    def __call__(
        self, before: Sequence[pa.Array], values: np.ndarray, after: Sequence[pa.Array] = ()
    ) -> np.ndarray:
        cells = pa.concat_arrays([*before, *after, pa.array([" " * 8])])  # the last lets words be read whole
        offsets, data = (
            np.frombuffer(cells.buffers()[1], np.int32),
            np.frombuffer(cells.buffers()[2], np.uint8),
        )
        if len(self._buffer) < (needed := len(data) + len(cells) + values.size * _NUMBER_BYTES):
            self._buffer = np.empty(needed, np.uint8)
        matrix = np.require(values, np.float32, "C").view()
        matrix.flags.writeable = offsets.flags.writeable = data.flags.writeable = (
            False  # one compiled signature
        )
        return self._buffer[
            : _format(offsets, data, len(before), len(after), matrix, self._decimals, self._buffer)
        ]


def split_rows(
    text: bytes | bytearray, before: int, size: int, after: int
) -> tuple[list[pa.Array], np.ndarray]:
    """Undo `RowFormatter` on whole lines: return the cells by column, and the matrix."""
    rows = text.count(b"\n")
    values, offsets = np.empty((rows, size), np.float32), np.zeros(rows * (before + after) + 1, np.int32)
    data = np.empty(len(text), np.uint8)
    if (
        parsed := _split(
            np.frombuffer(bytes(text) + bytes(8), np.uint8), before, after, values, offsets, data
        )
    ) < rows:
        line = bytes(text).split(b"\n")[parsed]
        raise ValueError(f"a row is not {before + size + after} well-formed values: {line[:60]!r}")
    cells = pa.Array.from_buffers(
        pa.string(), len(offsets) - 1, [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    )
    return [
        cells.take(np.arange(column, len(cells), before + after)) for column in range(before + after)
    ], values


@helper
def _put_fixed(out: np.ndarray, at: int, value: float, decimals: int) -> int:
    if not abs(value) < 1e12:
        store_word(out, at, np.uint64(0x6E616E))  # nan
        return at + 3
    digits = np.uint64(np.rint(abs(value) * 10.0**decimals))
    if value < 0 and digits:
        out[at] = _MINUS
        at += 1
    length, rest = decimals + 2, digits // np.uint64(10 ** (decimals + 1))
    while rest:
        length, rest = length + 1, rest // np.uint64(10)
    for place in range(length - 1, -1, -1):
        if place == length - 1 - decimals:
            out[np.uint64(at + place)] = _POINT
        else:
            out[np.uint64(at + place)] = np.uint64(_ZERO) + digits % np.uint64(10)
            digits //= np.uint64(10)
    return at + length


@kernel
def _fixed_cells(values: np.ndarray, decimals: int) -> tuple[np.ndarray, np.ndarray]:
    offsets, data = np.zeros(len(values) + 1, np.int32), np.empty(len(values) * _NUMBER_BYTES, np.uint8)
    for i, value in enumerate(values):
        offsets[i + 1] = _put_fixed(data, np.int64(offsets[i]), value, decimals)
    return offsets, data


@helper
def _put_cell(out: np.ndarray, at: int, offsets: np.ndarray, data: np.ndarray, cell: int) -> int:
    start, length = np.int64(offsets[cell]), np.int64(offsets[cell + 1] - offsets[cell])
    for step in range(0, length, 8):
        store_word(out, at + step, load_word(data, start + step))
    return at + length


@kernel
def _format(
    offsets: np.ndarray,
    data: np.ndarray,
    before: int,
    after: int,
    values: np.ndarray,
    decimals: int,
    out: np.ndarray,
) -> int:
    rows, size = values.shape
    scaled = np.empty(size, np.uint32)
    at = 0
    for row in range(rows):
        for column in range(before):
            at = _put_cell(out, at, offsets, data, column * rows + row)
            out[at] = _SPACE
            at += column < before - 1
        largest = np.uint32(0)
        for i in range(size):
            scaled[i] = np.uint32(np.rint(min(np.float64(values[row, i]) * 1e4, 2e9)))
            largest = max(largest, scaled[i])
        if decimals == 4 and largest < 1_000_000:
            for digits in scaled:  # one word holds " 12.3456"; a zero keeps only its first two bytes
                whole = np.uint64(digits) // np.uint64(10_000)
                width = np.uint64(3) + np.uint64(whole > 9)
                fraction = np.uint64(_FRACTIONS[np.uint64(digits) - whole * np.uint64(10_000)])
                store_word(out, at, _WHOLE_PARTS[whole] | fraction << (width * np.uint64(8)))
                at += np.int64(width) + 4 - 5 * (digits == 0)
        else:
            for value in values[row]:
                out[at], out[at + 1] = _SPACE, _ZERO
                is_zero = np.rint(np.float64(value) * 10.0**decimals) == 0
                at = at + 2 if is_zero else _put_fixed(out, at + 1, np.float64(value), decimals)
        for column in range(before, before + after):
            out[at] = _SPACE
            at = _put_cell(out, at + 1, offsets, data, column * rows + row)
        out[at] = _NEWLINE
        at += 1
    return at


@helper
def _take_number(text: np.ndarray, at: int) -> tuple[float, int]:
    """Read digits with at most one point. Return the value, or -1, and where it ends."""
    digits, scale, start = 0, 1.0, at
    while _ZERO <= text[np.uint64(at)] <= _ZERO + 9:
        digits, at = digits * 10 + (text[np.uint64(at)] - _ZERO), at + 1
    if text[np.uint64(at)] == _POINT:
        at += 1
        while _ZERO <= text[np.uint64(at)] <= _ZERO + 9:
            digits, scale, at = digits * 10 + (text[np.uint64(at)] - _ZERO), scale * 10, at + 1
    return (digits / scale if start < at < start + 19 else -1.0), at


@kernel
def _split(
    text: np.ndarray, before: int, after: int, values: np.ndarray, offsets: np.ndarray, data: np.ndarray
) -> int:
    """Return how many rows were well formed."""
    rows, size = values.shape
    at = cell = used = 0
    for row in range(rows):
        for column in range(before + size + after):
            if before <= column < before + size:
                value, at = _take_number(text, at)
                values[row, np.uint64(column - before)] = value
                if value < 0:
                    return row
            else:
                while text[np.uint64(at)] > _SPACE:
                    data[np.uint64(used)] = text[np.uint64(at)]
                    at, used = at + 1, used + 1
                cell += 1
                offsets[cell] = used
            if text[np.uint64(at)] != (_NEWLINE if column == before + size + after - 1 else _SPACE):
                return row
            at += 1
    return rows
