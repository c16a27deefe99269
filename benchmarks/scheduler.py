"""Measure what does not shrink with more workers: a real build with LSST's number of tasks, each nearly empty."""

import argparse
import tempfile
import time
from pathlib import Path

import distributed
import psutil
import pyarrow.parquet as pq

import pzcatalog
from pzcatalog.mock.survey import mock_photometry, mock_training


def main() -> None:
    """Print the processor time of the scheduler and the client, in all and for each chunk."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chunks", type=int, default=4800, help="4 billion galaxies in six bands make about this many")
    options = parser.parse_args()
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        tempfile.TemporaryDirectory() as folder,
        distributed.Client(
            n_workers=2, threads_per_worker=1, scheduler_kwargs={"dashboard": False}, **loopback
        ) as client,
    ):
        tables = {name: Path(folder, f"{name}.parquet") for name in ("training", "photometry")}
        pq.write_table(mock_training(0.01), tables["training"])
        photometry = mock_photometry(500 * options.chunks)
        backwards = photometry[::-1]  # rising ids would spare the build its search for repeats
        pq.write_table(backwards, tables["photometry"], row_group_size=500)
        warm_up = {"training": tables["training"], "photometry": tables["training"], "output": Path(folder, "warm-up")}
        pzcatalog.build(**warm_up, client=client, log="quiet")
        scheduler, process = client.cluster.scheduler, psutil.Process()
        before, started, processor = scheduler.n_tasks, time.perf_counter(), time.process_time()
        catalog = pzcatalog.build(**tables, output=Path(folder, "catalog"), client=client, chunk_rows=560, log="quiet")
        tasks, processor = scheduler.n_tasks - before, time.process_time() - processor
        print(f"{tasks:,} tasks in {time.perf_counter() - started:.0f} s: {catalog.manifest['timings']}")
        print(
            f"client and scheduler: {processor:.1f} s of processor, {processor / options.chunks * 1e3:.1f} ms a chunk, "
            f"{process.memory_info().rss / 1e9:.2f} GB"
        )


if __name__ == "__main__":
    main()
