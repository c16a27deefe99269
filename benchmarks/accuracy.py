"""Score each estimator on the public samples in PZCATALOG_TEST_DATA, and on the mock.

The samples are made by the file samples.py that lies beside that folder.
"""

import argparse
import os
import runpy
from pathlib import Path

import numpy as np
import pandas as pd

import pzcatalog
from benchmarks import peers
from benchmarks.common import cpu_timed
from pzcatalog.analysis import score
from pzcatalog.mock.survey import mock_photometry, mock_training

SAMPLES = ["sdss", "deep2", "dc2", "dc2_bright", "dc2_shallow", "deep2_gaps"]
LSST_LIMITS = [27.79, 29.04, 29.06, 28.62, 27.98, 27.05]  # RAIL's, for its own estimators
SCORES = {"cde_loss": ".2f", "pit_ks": ".3f", "nmad": ".4f", "outliers": ".1%", "mean_z_bias": "+.4f"}


def load(name: str) -> tuple[pd.DataFrame, pd.DataFrame, list[str], tuple[float, float, int]]:
    """Return a sample's training and test galaxies with their redshifts, and its bands and grid."""
    if name == "mock":
        return mock_training().to_pandas(), mock_photometry(50_000).to_pandas(), list("ugriz"), (0.03, 1.47, 100)
    if name == "deep2_gaps":
        training, test, bands, grid = load("deep2")
        rng = np.random.default_rng(1)
        return blanked(training, bands, rng), blanked(test, bands, rng), bands, grid
    recipes = Path(os.environ.get("PZCATALOG_TEST_DATA", "")).resolve().parent / "samples.py"
    if "PZCATALOG_TEST_DATA" not in os.environ or not recipes.is_file():
        raise SystemExit("Set PZCATALOG_TEST_DATA to the test data, with samples.py beside it, or use --samples mock.")
    return runpy.run_path(str(recipes))["SAMPLES"][name]()


def blanked(table: pd.DataFrame, bands: list[str], rng: np.random.Generator) -> pd.DataFrame:
    """Leave a fifth of the magnitudes, and their errors, unobserved."""
    table = table.copy()
    for band in bands:
        table.loc[rng.random(len(table)) < 0.2, [band, f"{band}_err"]] = np.nan
    return table


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", nargs="+", choices=[*SAMPLES, "mock"], default=SAMPLES)
    parser.add_argument("--training-rows", type=int, help="keep this many training rows, at random")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--peers", action="store_true", help="also run RAIL's, if installed, on sdss and dc2")
    options = parser.parse_args()
    print("| Sample | Estimator | CDE loss | PIT KS | NMAD | Outliers | Mean-z bias | Fit, s | µs a galaxy |")
    print("|---" * 9 + "|")
    for name in options.samples:
        training, test, bands, grid = load(name)
        if options.training_rows:
            training = training.sample(options.training_rows, random_state=options.seed)
        photometry, results = test.drop(columns="redshift"), {}
        for label in ("weights", "guided"):
            estimator = pzcatalog.Estimator(estimator=label, bands=bands, grid=grid, seed=options.seed)
            fitting, _ = cpu_timed(estimator.fit, training, photometry=photometry)
            estimator.predict(photometry)  # compiles the kernels
            seconds, estimates = cpu_timed(estimator.predict, photometry)
            results[label] = estimates.pofz, fitting, seconds
        for label in peers.RAIL_ESTIMATORS if options.peers and name in ("sdss", "dc2") else ():
            filled = [np.where(each[bands] > 90, LSST_LIMITS[: len(bands)], each[bands]) for each in (training, test)]
            redshift = training["redshift"].to_numpy()
            total, found = cpu_timed(
                peers.run_rail, label, "".join(bands), filled[0], redshift, filled[1], estimator.grid
            )
            if found:
                results[label] = found[0], total - found[1], found[1]
        scored = np.isfinite(estimates.z_phot) | (estimates.flags & 4 == 0)  # a build rejects rows with too few bands
        for label, (pofz, fitting, seconds) in results.items():
            normalised = pofz / np.maximum(pofz.sum(axis=1, keepdims=True) * np.diff(estimator.grid)[0], 1e-30)
            scores = score(normalised[scored], estimator.grid, test["redshift"].to_numpy()[scored])
            cells = [format(scores[key], spec) for key, spec in SCORES.items()]
            cells += [f"{fitting:.0f}", f"{seconds / len(test) * 1e6:.1f}"]
            print(f"| {name} | {label} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
