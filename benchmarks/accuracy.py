"""Score each estimator on the public samples in PZCATALOG_TEST_DATA, and on the mock."""

import argparse
import os
from pathlib import Path

import h5py
import numpy as np
import pandas as pd

import pzcatalog
from benchmarks import peers
from benchmarks.common import timed
from pzcatalog.analysis import score
from pzcatalog.mock.survey import mock_photometry, mock_training

LSST_LIMITS = [27.79, 29.04, 29.06, 28.62, 27.98, 27.05]  # RAIL's, for its own estimators
SCORES = {"cde_loss": ".2f", "pit_ks": ".3f", "nmad": ".4f", "outliers": ".1%", "mean_z_bias": "+.4f"}


def load(name: str) -> tuple[str, str, pd.DataFrame, pd.DataFrame]:
    """Return a sample's bands and grid, and its training and test galaxies with their redshifts."""
    if name == "mock":
        return "ugriz", "0.03:1.47:100", mock_training().to_pandas(), mock_photometry(50_000).to_pandas()
    data = Path(os.environ["PZCATALOG_TEST_DATA"], name)
    if name == "sdss":
        training, photometry, truth = (
            pd.read_csv(data / f"{part}.csv") for part in ("training", "photometry", "truth")
        )
        return "ugriz", "0.03:1.47:100", training, photometry.merge(truth, on="objid")
    tables = []
    for part in ("training", "validation"):
        with h5py.File(data / f"test_dc2_{part}_9816.hdf5") as file:
            columns = {band: f"mag_{band}_lsst" for band in "ugrizy"} | {"redshift": "redshift"}
            tables.append(pd.DataFrame({name: file["photometry"][column][:] for name, column in columns.items()}))
    return "ugrizy", "0:3:301", *tables


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", nargs="+", choices=["sdss", "dc2", "mock"], default=["sdss", "dc2"])
    parser.add_argument("--training-rows", type=int, help="keep this many training rows, at random")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--peers", action="store_true", help="also run RAIL's, if installed, on sdss and dc2")
    options = parser.parse_args()
    print(
        "| Sample | Estimator | CDE loss | PIT KS | NMAD | Outliers | Mean-z bias | Fit, s | µs a galaxy |\n"
        + "|---" * 9
        + "|"
    )
    for name in options.samples:
        bands, grid, training, test = load(name)
        training = (
            training.sample(options.training_rows, random_state=options.seed) if options.training_rows else training
        )
        photometry, results = test[list(bands)], {}
        for label in ("weights", "guided"):
            estimator = pzcatalog.Estimator(estimator=label, grid=grid, seed=options.seed)
            fitting, _ = timed(
                lambda estimator=estimator, training=training, p=photometry: estimator.fit(training, photometry=p)
            )
            seconds, estimates = timed(estimator.predict, photometry, repeats=3)
            results[label] = estimates.pofz, f"{fitting:.0f}", seconds
        filled = [
            np.where(table[list(bands)] > 90, LSST_LIMITS[: len(bands)], table[list(bands)])
            for table in (training, test)
        ]
        for label in peers.RAIL_ESTIMATORS if options.peers and name != "mock" else ():
            total, found = timed(
                peers.run_rail, label, bands, filled[0], training["redshift"].to_numpy(), filled[1], estimator.grid
            )
            if found:
                results[label] = found[0], f"{total - found[1]:.0f}", found[1]
        for label, (pofz, fitting, seconds) in results.items():
            normalised = pofz / np.maximum(pofz.sum(axis=1, keepdims=True) * np.diff(estimator.grid)[0], 1e-30)
            scores = score(normalised, estimator.grid, test["redshift"].to_numpy())
            cells = [format(scores[key], spec) for key, spec in SCORES.items()]
            print(
                f"| {name} | {label} | {' | '.join(cells)} | {fitting} | {seconds / len(test) * 1e6:.1f} |", flush=True
            )


if __name__ == "__main__":
    main()
