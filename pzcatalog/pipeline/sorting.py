"""Sort a catalog by a format's own key, on disk.

Each slice leaves a work file of sorted batches. A task then takes any ranges of keys from all those files.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from pzcatalog.catalog.formats import SORT_KEY
from pzcatalog.catalog.formats.blocks import Contents, regrouped
from pzcatalog.cluster.work import DamagedWorkError
from pzcatalog.storage.files import atomic_file

BLOCKS_IN_MEMORY = 100  # 80 MB of p(z), of which sorting holds three copies


def write_sorted(
    path: Path, contents: Contents, blocks: Iterable[pa.RecordBatch], sort_key: Callable[[pa.RecordBatch], np.ndarray]
) -> str:
    """Write rows with their keys, in batches that are each in order. Return the checksum."""
    schema = contents.schema.append(pa.field(SORT_KEY, pa.int64()))
    with atomic_file(path, durable=False) as file, pa.ipc.new_file(file, schema) as writer:
        for batch in regrouped(blocks, BLOCKS_IN_MEMORY * contents.block_rows):
            keyed = batch.select(contents.schema.names).append_column(SORT_KEY, pa.array(sort_key(batch)))
            writer.write_batch(_in_order(keyed.cast(schema)))
    return file.checksum


@dataclass(frozen=True)
class SortedFiles:
    """Files that `write_sorted` wrote. Ranges of keys are (n, 2) starts and stops, in rising order."""

    paths: list[Path]

    def count_by_file(self, ranges: np.ndarray) -> np.ndarray:
        """Return how many rows each file has in all these ranges."""
        return np.array([_count(path, ranges).sum() for path in self.paths], np.int64)

    def count(self, ranges: np.ndarray) -> np.ndarray:
        """Return the rows in each range."""
        return sum((_count(path, ranges) for path in self.paths), np.zeros(len(ranges), np.int64))

    def stream(self, ranges: np.ndarray, most_rows: int) -> Iterator[pa.RecordBatch]:
        """Yield the rows in these ranges in order of key, holding about `most_rows` at a time."""
        ranges, counts = self._split(ranges, most_rows)
        start = 0
        while start < len(ranges):
            stop = start + max(1, int(np.searchsorted(counts[start:].cumsum(), most_rows, side="right")))
            batches = self._rows_within(ranges[start:stop])
            if counts[start] > most_rows:  # they all share one key, so any order will do
                yield from batches
            else:
                yield _in_order(pa.concat_batches(list(batches)))
            start = stop

    def _split(self, ranges: np.ndarray, most_rows: int) -> tuple[np.ndarray, np.ndarray]:
        """Halve ranges until each has few enough rows or only one key. Return those that have rows, and how many."""
        while True:
            counts = self.count(ranges)
            ranges, counts = ranges[counts > 0], counts[counts > 0]
            crowded = (counts > most_rows) & (ranges[:, 1] - ranges[:, 0] > 1)
            if not crowded.any():
                return ranges, counts
            middles = ranges[crowded, 0] + (ranges[crowded, 1] - ranges[crowded, 0]) // 2
            ranges = np.sort(np.concatenate([ranges.ravel(), middles, middles])).reshape(-1, 2)

    def _rows_within(self, ranges: np.ndarray) -> Iterator[pa.RecordBatch]:
        for path in self.paths:
            with _mapped(path) as file:
                count = file.num_record_batches
            for number in range(count):
                with _mapped(path) as file:  # anew for each batch, so that the pages read so far are let go
                    batch = file.get_batch(number)
                    starts, stops = np.searchsorted(batch[SORT_KEY].to_numpy(), ranges).T
                    sizes = stops - starts
                    rows = batch.take(np.repeat(stops - sizes.cumsum(), sizes) + np.arange(sizes.sum()))
                if len(rows):
                    yield rows


@contextmanager
def _mapped(path: Path) -> Iterator[pa.RecordBatchFileReader]:
    try:
        with pa.memory_map(str(path)) as mapped:
            yield pa.ipc.open_file(mapped)
    except (FileNotFoundError, ValueError):
        raise DamagedWorkError(path.name) from None


def _count(path: Path, ranges: np.ndarray) -> np.ndarray:
    counts = np.zeros(len(ranges), np.int64)
    with _mapped(path) as file:
        for number in range(file.num_record_batches):
            starts, stops = np.searchsorted(file.get_batch(number)[SORT_KEY].to_numpy(), ranges).T
            counts += stops - starts
    return counts


def _in_order(batch: pa.RecordBatch) -> pa.RecordBatch:
    return batch.take(np.argsort(batch[SORT_KEY].to_numpy(), kind="stable"))
