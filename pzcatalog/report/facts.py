"""What the report says, worked out from a catalog's summaries and model."""

import itertools
import json
import shlex
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pzcatalog.catalog.manifest import Manifest
from pzcatalog.catalog.summary import (
    COLOR_EDGES,
    MAGNITUDE_EDGES,
    PLANE_STEP,
    Summary,
    photometry_histograms,
    plane_color,
)
from pzcatalog.model.model import Model
from pzcatalog.redshift import flags
from pzcatalog.settings import INPUT, Settings, flag, setting_names

PLANE_EDGES = MAGNITUDE_EDGES[::PLANE_STEP], COLOR_EDGES[::PLANE_STEP]
_TARGETS = 5


class Target(NamedTuple):
    """A cell of the colour-magnitude plane that wants spectra."""

    magnitudes: tuple[float, float]
    colors: tuple[float, float]
    galaxies: int
    spectra: int
    unrecoverable: float


@dataclass
class Facts:
    """A catalog, as the report knows it."""

    manifest: Manifest
    model: Model
    summaries: Summary

    @cached_property
    def photometry(self) -> Summary:
        """The histograms of the whole catalog."""
        return {name: stacked.sum(axis=0) for name, stacked in self.summaries.items()}

    @cached_property
    def training(self) -> Summary:
        """The histograms of the training set."""
        return photometry_histograms(self.model.training.magnitudes, self.model.reference)

    @cached_property
    def weighted(self) -> Summary:
        """The histograms of the weighted training set."""
        return photometry_histograms(self.model.training.magnitudes, self.model.reference, self.model.weights.weight)

    @cached_property
    def spectra(self) -> np.ndarray:
        """The distinct training galaxies in each cell of the plane."""
        group = self.model.training.group
        share = 1 / np.bincount(group)[group]
        return photometry_histograms(self.model.training.magnitudes, self.model.reference, share)["plane"]

    @property
    def band(self) -> str:
        """The reference band."""
        return self.model.method.reference_band

    @property
    def colors(self) -> list[str]:
        """The names of the adjacent colours."""
        bands = self.model.training.bands
        return [f"{blue} − {red}" for blue, red in itertools.pairwise(bands)]

    @property
    def plane_color(self) -> str | None:
        """The colour of the colour-magnitude plane. One band has none."""
        return self.colors[plane_color(self.model.reference)] if self.photometry["plane"].any() else None

    @property
    def galaxies_per_spectrum(self) -> np.ndarray:
        """How many galaxies one more spectrum would speak for, in each cell of the plane."""
        return self.photometry["plane"][0] / (self.spectra + 1)

    @property
    def nz_command(self) -> str:
        """The command that gives this catalog's calibrated N(z), from the folder in which it was built."""
        settings, words = self.manifest.settings, ["pzcatalog", "nz"]
        defaults = Settings().model_dump(mode="json") | {
            "limits": settings["limits"]
        }  # the manifest has them filled in
        for name in (*setting_names(INPUT), "grid", "ra_range", "sample"):
            if (value := json.loads(json.dumps(settings.get(name, defaults[name])))) != defaults[name]:
                words += _as_flags(name, value)
        return shlex.join([*words, *["--training", "TABLE"] * (not settings["training"]), "--output", "nz"])

    def targets(self) -> list[Target]:
        """Return the cells where new spectra would help most."""
        need, (everything, lost) = self.galaxies_per_spectrum, self.photometry["plane"]
        cells = zip(*np.unravel_index(np.argsort(-need, axis=None, kind="stable")[:_TARGETS], need.shape), strict=True)
        return [
            Target(
                (PLANE_EDGES[0][i], PLANE_EDGES[0][i + 1]),
                (PLANE_EDGES[1][j], PLANE_EDGES[1][j + 1]),
                int(everything[i, j]),
                round(self.spectra[i, j]),
                lost[i, j] / everything[i, j],
            )
            for i, j in cells
            if everything[i, j]
        ]

    def findings(self) -> list[str]:
        """Return the plain statements that lead the report."""
        statistics, rows, training = (
            self.manifest.statistics,
            self.manifest.rows["photometry"],
            self.manifest.rows["training"],
        )
        share = {bit: statistics["flagged"][str(bit)] / rows.used for bit in flags.MEANINGS}
        found = [self._coverage(share[flags.NOT_RECOVERABLE])]
        if self.manifest.settings["model"]:
            found.append(
                "The weights come from --model, so all that is weighted on this page describes the catalog that it "
                "was fitted to. The summed p(z) is this catalog's."
            )
        if None not in (weighted := statistics["mean_redshift_weighted"], summed := statistics["mean_redshift_summed"]):
            found.append(
                f"The mean redshift is {weighted:.3f} by weights and {summed:.3f} by summed p(z). "
                f"The training set's own is {statistics['mean_redshift_unweighted']:.3f}. "
                "The command under Redshifts gives the calibrated mean, with its error."
            )
        worth = statistics["effective_training_size"]
        found.append(f"Once weighted, the {training.used:,} training rows are worth {worth:,.0f} of equal weight.")
        for (bright, faint), (blue, red), galaxies, spectra, _ in self.targets()[:1]:
            found.append(
                f"New spectra would help most at {bright:.1f} < {self.band} < {faint:.1f} and "
                f"{blue:.1f} < {self.plane_color} < {red:.1f}, where {galaxies:,} galaxies rest on {spectra:,}."
            )
        cautions = {
            flags.FAINT: f"are at or beyond the recommended limit of {self.band} = {self.model.method.faint_limit}",
            flags.MISSING_BAND: "were undetected or not observed in some band",
            flags.ZERO_WEIGHT: "have only neighbours of zero weight",
            flags.OFF_GRID: "have over 5% of their p(z) off the grid",
        }
        found += [
            f"{percent(share[bit])} of galaxies {text} (flag {bit})." for bit, text in cautions.items() if share[bit]
        ]
        rejected = (
            f"{rows.rejected:,} photometric and {training.rejected:,} training rows were rejected; "
            "rejected.parquet lists them."
        )
        return [*found, rejected if rows.rejected or training.rejected else "No row was rejected."]

    def _coverage(self, share: float) -> str:
        if not share:
            return "Every galaxy lies inside the training set's coverage."
        below = np.append(0, self.photometry["magnitudes"][1, self.model.reference].cumsum())
        ends = np.searchsorted(below, below + 0.6 * below[-1])  # of the range from each edge that holds most
        start = np.argmin(np.where(ends < len(below), ends - np.arange(len(below)), len(below)))
        where = (
            f", mostly at {MAGNITUDE_EDGES[start]:.1f} < {self.band} < {MAGNITUDE_EDGES[ends[start]]:.1f}"
            if below[-1]
            else ""
        )
        return f"{percent(share)} of galaxies lie outside the training set's coverage{where} (flag 1)."


def _as_flags(name: str, value: Any) -> list[str]:
    if value is True:
        return [flag(name)]
    if name in ("training", "photometry"):
        return [word for path in value for word in (flag(name), path)]
    if isinstance(value, dict):
        value = [f"{key}={item}" for key, item in value.items()]
    separator = ":" if name in ("grid", "ra_range") else ","
    return [flag(name), separator.join(map(str, value)) if isinstance(value, list | tuple) else str(value)]


def percent(share: float) -> str:
    """Return a share with no more digits than it deserves."""
    return "Under 0.1%" if 0 < share < 0.001 else f"{share:.1%}" if share < 0.1 or 0.99 < share < 1 else f"{share:.0%}"
