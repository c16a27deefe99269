"""Time each format and estimator against the default text build, on one mock and in one run."""

import argparse
import shutil
import tempfile
from collections import defaultdict
from pathlib import Path
from statistics import fmean

from benchmarks.build import SDSS_GALAXIES, make_input, run

PATHS = {
    "text": [],
    "parquet": ["--format=parquet"],
    "quantiles": ["--format=quantiles"],
    "guided": ["--estimator=guided"],
}


def main() -> None:
    """Print a Markdown table. Each path runs twice, the second time in reverse order, which cancels a steady drift.

    Run it once beforehand with a few galaxies, so that no build has to compile its kernels.
    """
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--galaxies", type=int, default=SDSS_GALAXIES // 10)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--paths", nargs="+", choices=list(PATHS), default=list(PATHS))
    parser.add_argument("--against", type=Path, help="another checkout, whose text build is timed too")
    parser.add_argument("--folder", type=Path, help="keeps the mock for later runs; by default a temporary folder")
    options = parser.parse_args()
    paths = {name: (PATHS[name], None) for name in dict.fromkeys(["text", *options.paths])}
    paths |= {f"text, from {options.against}": ([], options.against)} if options.against else {}
    builds, sizes = defaultdict(list), {}
    with tempfile.TemporaryDirectory() as temporary:
        folder = (options.folder or Path(temporary)).absolute()
        tables, output = make_input(folder, options.galaxies, "files"), folder / "catalog"
        common = ["build", "--output", output, "--workers", options.workers, "--log=quiet"]
        for name in [*paths, *reversed(paths)]:
            flags, checkout = paths[name]
            built = run(
                [*common, "--training", tables[0], "--photometry", tables[1], *flags], options.workers, checkout
            )
            builds[name].append(built)
            sizes[name] = sum(path.stat().st_size for path in output.rglob("pofz.*")) / options.galaxies
            shutil.rmtree(output)
    print("| Path | Seconds | Over text | Bytes a galaxy | Client, GB | Largest worker, GB |\n" + "|---" * 6 + "|")
    for name, runs in builds.items():
        ratio = fmean(each.seconds for each in runs) / fmean(each.seconds for each in builds["text"])
        client, worker = max(each.client_bytes for each in runs), max(each.worker_bytes for each in runs)
        seconds = " and ".join(f"{each.seconds:.1f}" for each in runs)
        print(f"| {name} | {seconds} | {ratio:.2f} | {sizes[name]:.0f} | {client / 1e9:.2f} | {worker / 1e9:.2f} |")


if __name__ == "__main__":
    main()
