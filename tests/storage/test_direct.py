import errno
import os

import numpy as np
import pytest
import xxhash

from pzcatalog.storage.files import atomic_file


@pytest.mark.parametrize("habit", ["plain", "refuses direct writes", "writes short"])
def test_a_durable_file_holds_every_byte_in_order(habit, tmp_path, monkeypatch):
    rng, calls = np.random.default_rng(0), []

    def write(descriptor, data, write=os.write):
        calls.append(len(data))
        if habit == "refuses direct writes" and len(calls) == 2:
            raise OSError(errno.EINVAL, "Invalid argument")
        return write(descriptor, data[:1_000_001] if habit == "writes short" else data)

    monkeypatch.setattr("pzcatalog.storage.direct.os.write", write)
    pieces = [rng.random(shape) for shape in (0, 1, (700, 1000), 2**19, 3, (0, 4), 10**6)]
    with atomic_file(tmp_path / "file") as file:
        for piece in pieces:
            file.write(piece)
    expected = b"".join(piece.tobytes() for piece in pieces)
    assert (tmp_path / "file").read_bytes() == expected
    assert file.checksum == xxhash.xxh3_128_hexdigest(expected)
