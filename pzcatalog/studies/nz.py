"""N(z) with errors, for a photometric sample and parts of it."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pzcatalog.catalog.products import write_ecsv
from pzcatalog.cluster.progress import Progress
from pzcatalog.errors import InputError
from pzcatalog.estimators.method import Method
from pzcatalog.estimators.training import Training
from pzcatalog.inputs.opening import TrainingInput, read_training
from pzcatalog.model.fitting import fit_model
from pzcatalog.model.model import Predictor
from pzcatalog.model.sample import Sample
from pzcatalog.redshift.bootstrap import Bootstrap, bootstrap_nz, sky_patches
from pzcatalog.redshift.distributions import as_density, weighted_nz
from pzcatalog.redshift.weights import recoverable
from pzcatalog.report.drawing import save
from pzcatalog.report.study_figures import correlation_matrix, nz_panels
from pzcatalog.settings import Settings
from pzcatalog.studies.samples import Photometry, load_photometry, results_folder

_OWN_PHOTOZ = "z_phot"
_log = logging.getLogger(__name__)


class NzOptions(NamedTuple):
    """Which samples to measure, and how to resample them."""

    magnitude_cuts: list[float]
    by: str | None
    edges: list[float]
    leave_out: bool
    resamples: int
    resample: str  # "galaxies", "objects" or "patches"
    patch_size: float


@dataclass
class SampleNz:
    """The N(z) of one sample."""

    name: str
    galaxies: int
    weighted: np.ndarray
    summed: np.ndarray
    mean: float
    summed_mean: float
    bootstrap: Bootstrap | None = field(default=None)

    @property
    def mean_error(self) -> float:
        """The bootstrap error of the mean redshift."""
        return float(np.nanstd(self.bootstrap.mean_redshift, ddof=1)) if self.bootstrap else np.nan


def study_nz(settings: Settings, options: NzOptions, progress: Progress) -> tuple[list[SampleNz], float]:
    """Measure each sample, and write files if there is an output. Also return the unweighted mean redshift."""
    if bool(options.by) != (len(options.edges) > 1) or sorted(set(options.edges)) != options.edges:
        raise InputError("Tomographic bins need both --by COLUMN and rising --edges, such as 0,0.3,0.6.")
    folder, given = results_folder(settings.output), read_training(settings)
    is_column = options.by and options.by not in (_OWN_PHOTOZ, *given.training.bands)
    photometry = load_photometry(settings, given, columns=[str(options.by)] if is_column else [])
    groups, everyone = _groups(given, photometry, options), np.ones(len(given.training.redshift), bool)
    results = []

    def measure(name: str, trained: np.ndarray, chosen: np.ndarray, predictor: Predictor | None = None) -> None:
        if not chosen.any() or trained.sum() < max(given.method.neighbors, given.method.weight_neighbors):
            _log.warning(f"The sample '{name}' is passed over: it has no galaxies, or fewer training rows than k.")
            return
        sample = Sample(photometry.galaxies.take(chosen), given.training.limits)
        predictor = predictor or fit_model(given.training.take(trained), given.method, sample)
        results.append(_estimate(name, predictor, sample))
        if options.resamples and results[-1].weighted.any():
            labels = [
                None if each is None else each[rows] for each, rows in zip(groups, (trained, chosen), strict=True)
            ]
            results[-1].bootstrap = _bootstrap(predictor, sample, labels, options.resamples, progress)

    whole = fit_model(given.training, given.method, Sample(photometry.galaxies, given.training.limits))
    measure("all", everyone, np.ones(len(photometry.magnitudes), bool), whole)
    for name, chosen in _selections(whole, photometry, options):
        measure(name, everyone, chosen)
    for name, trained in _without_each_survey(given.training) if options.leave_out else ():
        measure(name, trained, np.ones(len(photometry.magnitudes), bool))
    if folder:
        _write(folder, results, given.method, options)
    return results, float(given.training.redshift.mean())


def _selections(whole: Predictor, photometry: Photometry, options: NzOptions) -> Iterator[tuple[str, np.ndarray]]:
    model, magnitudes = whole.model, photometry.magnitudes
    yield "recoverable", recoverable(whole.coverage, magnitudes)
    for limit in options.magnitude_cuts:
        yield f"{model.method.reference_band} < {limit:g}", magnitudes[:, model.reference] < limit
    if not options.by:
        return
    if options.by == _OWN_PHOTOZ:
        blocks = np.array_split(np.arange(len(magnitudes)), len(magnitudes) // 250_000 + 1)
        values = np.concatenate([whole.estimate(photometry.galaxies.take(block)).z_phot for block in blocks])
    elif options.by in model.training.bands:
        values = magnitudes[:, model.training.bands.index(options.by)]
    elif (values := photometry.columns[options.by]).dtype.kind not in "fiu":
        raise InputError(f"--by {options.by} holds text. Choose a column of numbers.")
    for low, high in pairwise(options.edges):
        yield f"{low:g} <= {options.by} < {high:g}", (values >= low) & (values < high)


def _without_each_survey(training: Training) -> Iterator[tuple[str, np.ndarray]]:
    if len(training.surveys) < 2:
        raise InputError(
            "--leave-out needs several surveys. Give several training files, or --training-columns survey=COLUMN."
        )
    return ((f"without {name}", training.survey != number) for number, name in enumerate(training.surveys))


def _groups(given: TrainingInput, photometry: Photometry, options: NzOptions) -> list[np.ndarray | None]:
    if options.resample != "patches":
        return [given.training.group if options.resample == "objects" else None, None]
    patches: list[np.ndarray | None] = []
    for name, columns in (("training", given.columns), ("photometry", photometry.columns)):
        if not np.isfinite(columns["ra"] + columns["dec"]).all():
            raise InputError(f"--resample patches needs an RA and a Dec for every {name} row. Try --resample objects.")
        patches.append(labels := sky_patches(columns["ra"], columns["dec"], options.patch_size))
        if (count := len(np.unique(labels))) < 10:
            _log.warning(f"The {name} table covers only {count} patches, too few for errors. Lower --patch-size.")
    return patches


def _estimate(name: str, predictor: Predictor, sample: Sample) -> SampleNz:
    model, grid = predictor.model, predictor.model.method.grid
    weight = model.weights.weight
    redshift = model.training.redshift
    summed = as_density(sample.summed_pofz(predictor), grid.dz)
    mean = float(weight @ redshift) if weight.any() else np.nan
    summed_mean = float(summed @ grid.centers * grid.dz) if summed.any() else np.nan
    return SampleNz(name, len(sample.galaxies), weighted_nz(redshift, weight, grid.edges), summed, mean, summed_mean)


def _bootstrap(
    predictor: Predictor, sample: Sample, groups: list[np.ndarray | None], resamples: int, progress: Progress
) -> Bootstrap:
    magnitudes = sample.galaxies.filled(predictor.model.training.limits)
    model, kept, complete = predictor.model, predictor.model.weights.kept, ~np.isnan(magnitudes).any(axis=1)
    training_groups, photometry_groups = (
        None if g is None else g[rows] for g, rows in zip(groups, (kept, complete), strict=True)
    )
    with progress.stage("bootstrap", resamples, "resamples") as advance:
        return bootstrap_nz(
            predictor.space.full.points,
            model.training.redshift[kept],
            predictor.space.observables(magnitudes[complete]),
            model.method.grid.edges,
            k=model.method.weight_neighbors,
            resamples=resamples,
            training_groups=training_groups,
            photometry_groups=photometry_groups,
            seed=model.method.seed,
            advance=advance,
        )


def _write(folder: Path, results: list[SampleNz], method: Method, options: NzOptions) -> None:
    edges, size = method.grid.edges, method.grid.size
    meta = {"weight_neighbors": method.weight_neighbors, "resamples": options.resamples, "resample": options.resample}

    def by_bin(chosen: list[SampleNz]) -> dict[str, np.ndarray]:
        names = np.repeat([result.name for result in chosen], size)
        return {"sample": names, "z_low": np.tile(edges[:-1], len(chosen)), "z_high": np.tile(edges[1:], len(chosen))}

    errors = {result.name: result.bootstrap.error for result in results if result.bootstrap}
    columns = {
        "weighted": [result.weighted for result in results],
        "weighted_error": [errors.get(result.name, np.full(size, np.nan)) for result in results],
        "summed_pofz": [result.summed for result in results],
    }
    write_ecsv(
        folder / "nz.ecsv", by_bin(results) | {name: np.concatenate(each) for name, each in columns.items()}, meta
    )
    fields = {
        "sample": "name",
        "galaxies": "galaxies",
        "mean": "mean",
        "mean_error": "mean_error",
        "summed_mean": "summed_mean",
    }
    write_ecsv(
        folder / "means.ecsv",
        {name: [getattr(result, each) for result in results] for name, each in fields.items()},
        meta,
    )
    curves = {result.name: {"weights": result.weighted, "summed p(z)": result.summed} for result in results}
    save(nz_panels(edges, curves, errors), folder / "nz.png")
    for stale in ("covariance.ecsv", "correlation.png"):
        (folder / stale).unlink(missing_ok=True)
    if resampled := [(result, result.bootstrap) for result in results if result.bootstrap]:
        matrices = {
            name: np.concatenate([getattr(each, name) for _, each in resampled])
            for name in ("covariance", "correlation")
        }
        write_ecsv(folder / "covariance.ecsv", by_bin([result for result, _ in resampled]) | matrices, meta)
        save(correlation_matrix(edges, resampled[0][1].correlation), folder / "correlation.png")
