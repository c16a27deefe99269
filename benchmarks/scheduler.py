"""Measure what does not shrink with more workers: a real build with LSST's number of tasks, each nearly empty."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import distributed
import psutil
import pyarrow.parquet as pq

import pzcatalog
from pzcatalog.mock.survey import mock_photometry, mock_training

PIECE_ROWS, CHUNK_ROWS = 500, 560


def write_tables(folder: Path, chunks: int) -> None:
    """Write a small training set, and photometry that makes about this many chunks."""
    pq.write_table(mock_training(0.01), folder / "training.parquet")
    backwards = mock_photometry(PIECE_ROWS * chunks)[::-1]  # rising ids would spare the build its search for repeats
    pq.write_table(backwards, folder / "photometry.parquet", row_group_size=PIECE_ROWS)


def measure(folder: Path) -> dict[str, Any]:
    """Build from those tables, with the scheduler and the client in this process."""
    training, photometry = folder / "training.parquet", folder / "photometry.parquet"
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        tempfile.TemporaryDirectory(dir=folder) as outputs,
        distributed.Client(
            n_workers=2, threads_per_worker=1, scheduler_kwargs={"dashboard": False}, **loopback
        ) as client,
    ):
        common = {"training": training, "client": client, "log": "quiet"}
        pzcatalog.build(photometry=training, output=Path(outputs, "warm-up"), **common)
        scheduler = client.cluster.scheduler
        tasks, started, processor = scheduler.n_tasks, time.perf_counter(), time.process_time()
        pzcatalog.build(photometry=photometry, output=Path(outputs, "catalog"), chunk_rows=CHUNK_ROWS, **common)
        return {
            "tasks": scheduler.n_tasks - tasks,
            "seconds": time.perf_counter() - started,
            "processor": time.process_time() - processor,
            "bytes": psutil.Process().memory_info().rss,
        }


def measure_checkout(checkout: Path, folder: Path) -> dict[str, Any]:
    """Run `measure` in a process that imports the pzcatalog of a checkout."""
    command = [sys.executable, __file__, "--measure", str(folder)]
    environment = os.environ | {"PYTHONPATH": str(checkout.absolute())}
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def main() -> None:
    """Print the processor time of the scheduler and the client together, as a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chunks", type=int, default=4800, help="4 billion galaxies in six bands make about this many")
    parser.add_argument("--against", type=Path, help="another checkout, which is measured too")
    parser.add_argument("--measure", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        print(json.dumps(measure(options.measure)))
        return
    print("| Checkout | Tasks | Build, s | Scheduler and client, s | Over the first | GB |\n" + "|---" * 6 + "|")
    with tempfile.TemporaryDirectory() as folder:
        write_tables(Path(folder), options.chunks)
        runs = []
        for checkout in filter(None, [options.against, Path(__file__).parent.parent]):
            runs.append(run := measure_checkout(checkout, Path(folder)))
            print(
                f"| {checkout} | {run['tasks']:,} | {run['seconds']:.0f} | {run['processor']:.1f} "
                f"| {run['processor'] / runs[0]['processor']:.2f} | {run['bytes'] / 1e9:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
