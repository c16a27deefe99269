"""Score the weights at k = 5 for several seeds and readings of the paper's Table 1."""

import argparse

import numpy as np
import pyarrow as pa

from benchmarks.common import magnitudes_of
from pzcatalog import analysis
from pzcatalog.mock.survey import PAPER_GALAXIES, SPECTRA, SURVEYS, deep_cuts, mock_photometry, mock_training

EDGES = np.linspace(0, 1.1, 31)


def repeats_cut_again(seed: int) -> pa.Table:
    """Drop the repeat observations that noise has moved out of their survey's cuts."""
    table = mock_training(1, seed)
    names, magnitudes = table["survey"].to_numpy(), magnitudes_of(table)
    return table.filter(np.any([(names == survey.name) & survey.selects(magnitudes) for survey in SURVEYS], axis=0))


def any_deep_cut(seed: int) -> pa.Table:
    """Read mockDEEP's colour cuts as alternatives."""
    bright, deep, *others = SURVEYS
    return mock_training(1, seed, (bright, deep._replace(selects=lambda m: np.any(deep_cuts(m), axis=0)), *others))


READINGS = {
    "As shipped": lambda seed: mock_training(1, seed),
    "Any one mockDEEP cut suffices": any_deep_cut,
    "Repeats must pass the cuts again": repeats_cut_again,
    "Every row is a distinct galaxy": lambda seed: mock_training(1, seed, SPECTRA["distinct"]),
}


def measure(table: pa.Table, magnitudes: np.ndarray, truth: np.ndarray) -> list[float]:
    """Return the unrecoverable share, the effective number of distinct galaxies, χ² and KS."""
    training = magnitudes_of(table)
    kept, weight = analysis.recoverable(training, magnitudes), analysis.weights(training, magnitudes, k=5)
    nz, true_nz = (
        analysis.weighted_nz(*each, EDGES) for each in ((table["redshift"].to_numpy(), weight), (truth[kept], None))
    )
    effective = 1 / (np.bincount(table["object"].to_numpy(), weight) ** 2).sum()
    return [1 - kept.mean(), effective, analysis.chi_square(nz, true_nz, EDGES[1]), analysis.binned_ks(nz, true_nz)]


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds, photometry = range(parser.parse_args().seeds), mock_photometry(PAPER_GALAXIES)
    magnitudes, truth = magnitudes_of(photometry), photometry["redshift"].to_numpy()
    print("| Training set | Unrecoverable | Effective distinct galaxies | χ² | KS |\n" + "|---" * 5 + "|")
    for name, training_set in READINGS.items():
        results = np.array([measure(training_set(seed), magnitudes, truth) for seed in seeds])
        spans = [f"{each.mean():.4f} ({each.min():.4f}–{each.max():.4f})" for each in results.T[2:]]
        print(f"| {name} | {results[:, 0].mean():.1%} | {results[:, 1].mean():,.0f} | {' | '.join(spans)} |")


if __name__ == "__main__":
    main()
