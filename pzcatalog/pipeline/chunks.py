"""Merge the runs into Parquet chunks by RA: several sparse slices to a chunk, or a part of a crowded one."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import xxhash

from pzcatalog.catalog.files import atomic_file
from pzcatalog.catalog.slices import Slicing
from pzcatalog.pipeline.partition import Partition, open_run
from pzcatalog.pipeline.runner import Job, Runner
from pzcatalog.pipeline.runs import Key, in_order, rows_before, slice_totals
from pzcatalog.pipeline.work import Broadcast, DamagedWorkError, Record, Work, work_key


@dataclass(frozen=True)
class Chunk:
    """The galaxies from one key up to another."""

    key: str
    slices: range
    start: Key
    stop: Key
    rows: int  # an estimate for a part
    is_part: bool


@dataclass(frozen=True)
class ChunkFile:
    """A chunk that has been written."""

    chunk: Chunk
    rows: int
    checksum: str

    def read(self, work: Work) -> pa.Table:
        """Return the galaxies, having checked the bytes."""
        try:
            with pa.OSFile(str(work.root / f"{self.chunk.key}.parquet")) as file:
                data = file.read_buffer()
        except FileNotFoundError:
            raise DamagedWorkError(self.chunk.key) from None
        if xxhash.xxh3_128_hexdigest(data) != self.checksum:
            raise DamagedWorkError(self.chunk.key)
        return pq.ParquetFile(pa.BufferReader(data)).read(use_threads=False)


def plan_chunks(done: Partition) -> list[Chunk]:
    """Cut the catalog into chunks of about `chunk_rows`, in order."""
    limit, edges, counts = (done.reading.chunk_rows, done.reading.slicing.edges.tolist(), done.totals[0].tolist())
    chunks: list[Chunk] = []

    def add(slices: range, start: Key, stop: Key, rows: int, is_part: bool = False) -> None:
        chunks.append(Chunk(work_key("chunk", done.key, start, stop), slices, start, stop, rows, is_part))

    first = 0
    while first < len(counts):
        past, rows = first + 1, counts[first]
        while past < len(counts) and rows + counts[past] <= limit:
            past, rows = past + 1, rows + counts[past]
        cuts = _cuts(done, edges[first], edges[past], -(-rows * 11 // (10 * limit))) if rows > limit else []
        for start, stop in pairwise([(edges[first], None), *cuts, (edges[past], None)]):
            add(range(first, past), start, stop, rows // (len(cuts) + 1), bool(cuts))
        first = past
    return chunks


def gather_chunks(runner: Runner, done: Partition, runs: Broadcast, chunks: list[Chunk]) -> list[ChunkFile]:
    """Write chunks, which must cover whole slices, and check that they hold exactly the rows that were read."""
    slicing = done.reading.slicing
    records = runner.run("chunk", [Job(c.key, c.rows, write_chunk, (runs, c, slicing)) for c in chunks])
    totals, slices = (np.zeros_like(done.totals), sorted({number for chunk in chunks for number in chunk.slices}))
    for chunk, record in zip(chunks, records, strict=True):
        totals[:, chunk.slices] += record["totals"]
    if not np.array_equal(totals[:, slices], done.totals[:, slices]):
        runner.work.discard("chunk-*")
        raise DamagedWorkError("the chunks do not hold the rows that were read")
    return [ChunkFile(c, int(r["totals"][0].sum()), *r["files"].values()) for c, r in zip(chunks, records, strict=True)]


def write_chunk(work: Work, runs: Broadcast, chunk: Chunk, slicing: Slicing) -> Record:
    """Take a chunk's rows from every run."""
    pieces = []
    for name in runs.receive(dict)["names"]:
        try:
            run = open_run(work.root / f"{name}.arrow")
            piece = run[rows_before(run, chunk.start) : rows_before(run, chunk.stop)]
            piece.validate(full=True)
            pieces += [pa.concat_batches([batch]) for batch in piece.to_batches()]  # a copy lets the mapping go
        except (FileNotFoundError, ValueError, pa.ArrowException):
            raise DamagedWorkError(name) from None
    table = in_order(pa.Table.from_batches(pieces, run.schema), presorted_runs=True)
    with atomic_file(work.root / f"{chunk.key}.parquet", durable=False) as file:
        pq.write_table(
            table, file, compression="none", use_dictionary=False, write_statistics=False, write_batch_size=65536
        )
    return {"files": {f"{chunk.key}.parquet": file.checksum}, "totals": slice_totals(table, slicing)[:, chunk.slices]}


def _cuts(done: Partition, low: float, high: float, parts: int) -> list[Key]:
    """Return keys that cut a slice evenly, even if all its galaxies share one RA."""
    positions, ids = done.samples
    inside = (positions >= low) & (positions < high)
    keys = sorted(zip(positions[inside].tolist(), ids[inside].tolist(), strict=True))
    return list(dict.fromkeys(keys[len(keys) * part // parts] for part in range(1, parts))) if keys else []
