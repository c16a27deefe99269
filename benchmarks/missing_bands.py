"""Time the counts and p(z) of photometry with cells blanked at random, against the same photometry whole."""

import argparse
import time

import numpy as np

import pzcatalog
from benchmarks.common import magnitudes_of, use_cores
from benchmarks.many_bands import narrow_band_survey
from pzcatalog.mock.survey import mock_photometry, mock_training


def seconds(training: np.ndarray, photometry: np.ndarray) -> float:
    """Return the processor time to weigh a training set and give every galaxy its p(z) and flags."""
    started, redshift = time.process_time(), np.linspace(0.1, 1, len(training))
    pzcatalog.Estimator().fit(training, redshift, photometry=photometry).predict(photometry)
    return time.process_time() - started


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--galaxies", type=int, default=50_000)
    parser.add_argument("--blank", type=float, default=0.2, help="the share of cells")
    options = parser.parse_args()
    use_cores(1)
    samples = [(magnitudes_of(mock_training()), magnitudes_of(mock_photometry(options.galaxies)))]
    for bands in (12, 30):
        sizes = (20_000, options.galaxies)
        samples.append([narrow_band_survey(size, bands, 0.1, seed) for seed, size in enumerate(sizes)])
    print("| Bands | Training rows | Patterns | Whole, s | Blanked, s | Ratio |\n" + "|---" * 6 + "|")
    for training, photometry in samples:
        missing = np.random.default_rng(0).random(photometry.shape) < options.blank
        blanked = np.where(missing, np.nan, photometry)
        seconds(training[:500], blanked[:500])  # compiles the kernels
        whole, gapped = seconds(training, photometry), seconds(training, blanked)
        sizes = f"{training.shape[1]} | {len(training):,} | {len(np.unique(missing, axis=0)):,}"
        print(f"| {sizes} | {whole:.1f} | {gapped:.1f} | {gapped / whole:.1f} |", flush=True)


if __name__ == "__main__":
    main()
