"""Draw the README's picture from the SDSS tables in PZCATALOG_TEST_DATA: python docs/draw_sdss.py."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

import pzcatalog
from pzcatalog.analysis import weighted_nz
from pzcatalog.report.drawing import BLUE, GREY, ORANGE, PALETTE, panels, save


def main() -> None:
    """Fit the default estimator, and draw its N(z) and three p(z) beside the truth."""
    folder = Path(os.environ["PZCATALOG_TEST_DATA"], "sdss")
    training, photometry, truth = (pd.read_csv(folder / f"{name}.csv") for name in ("training", "photometry", "truth"))
    estimator, edges = pzcatalog.Estimator().fit(training, photometry=photometry), np.linspace(0, 1, 31)
    with panels(2, 2, (4.8, 3.1)) as (figure, (left, right)):
        left.stairs(weighted_nz(truth["redshift"], None, edges), edges, fill=True, color=GREY, label="true")
        for label, weight, color in (("training set", None, ORANGE), ("weighted", estimator.weights, BLUE)):
            left.stairs(weighted_nz(training["redshift"], weight, edges), edges, color=color, lw=1.4, label=label)
        left.set(xlabel="redshift", ylabel="density", title=f"N(z) of {len(photometry):,} SDSS galaxies", xlim=(0, 1))
        estimates = estimator.predict(photometry)
        errors = (truth["redshift"] - estimates.z_phot).abs()
        for r, color in zip((17, 19.5, 21), PALETTE[2:], strict=False):
            alike = errors[(photometry["r"] - r).abs() < 0.05].sort_values()
            row = alike.index[len(alike) // 2]  # the median error at this magnitude
            right.plot(estimator.grid, estimates.pofz[row], color=color, label=f"r = {photometry['r'][row]:.1f}")
            right.axvline(truth["redshift"][row], color=color, linestyle=":")
        right.set(xlabel="redshift", title="Three typical p(z), and their true redshifts", xlim=(0, 1), ylim=(0, None))
        left.legend()
        right.legend()
    save(figure, Path(__file__).with_name("sdss.png"))


if __name__ == "__main__":
    main()
