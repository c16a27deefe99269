"""`pzcatalog validate`: score each estimator on a user's own tables, or on a catalog's model."""

from pathlib import Path
from typing import Any

import numpy as np

from pzcatalog.catalog.folder import open_manifest
from pzcatalog.cluster.progress import Progress
from pzcatalog.errors import InputError
from pzcatalog.inputs.opening import read_training
from pzcatalog.model.sample import Sample, TrainingSample
from pzcatalog.model.validation import MOST_GALAXIES, Trial
from pzcatalog.redshift.space import Space
from pzcatalog.redshift.weights import training_weights
from pzcatalog.report.catalog_figures import validation_figure
from pzcatalog.report.drawing import save
from pzcatalog.report.page import VALIDATION, write_report
from pzcatalog.settings import Settings
from pzcatalog.studies.samples import load_photometry, results_folder, write_json
from pzcatalog.tables.truth import true_redshifts


def validate(
    settings: Settings, catalog: Path | None, truth_path: str | None, folds: int, guided: bool, progress: Progress
) -> dict[str, Any]:
    """Return the scores. A catalog gets them in its report."""
    folder, manifest = results_folder(settings.output), open_manifest(catalog) if catalog else None
    given = read_training(settings.model_copy(update={"model": catalog}) if catalog else settings)
    training, method = given.training, given.method
    if truth_path or not given.model:
        settings.require("photometry")
    photometry = load_photometry(settings, given) if settings.photometry else None
    weights = {}
    for observables in ("magnitudes", "colors"):
        if given.model and (not photometry or observables == method.observables):
            weights[observables] = given.model.weights.weight
        elif photometry:
            space = Space(
                training.magnitudes, method.metric(training.bands)._replace(observables=observables, search="exact")
            )
            weights[observables] = training_weights(space, photometry.magnitudes, method.weight_neighbors)
    sample = Sample(photometry.galaxies, training.limits) if photometry else TrainingSample(training)
    trial = Trial(training, weights, method, sample, guided)
    if truth_path and photometry:
        truth = true_redshifts(truth_path, photometry.columns["id"])
        with progress.stage("validate"):
            results = trial.against_truth(photometry.galaxies.take(np.isfinite(truth)), truth[np.isfinite(truth)])
    else:
        if len(np.unique(training.group)) < 20 * folds:
            raise InputError(
                f"{folds} folds need {20 * folds} distinct training galaxies. Give more, or lower --folds."
            )
        with progress.stage("validate", min(len(training.redshift), MOST_GALAXIES)) as advance:
            results = trial.cross_validate(folds, advance)
    if folder:
        write_json(folder / VALIDATION, results)
        save(validation_figure(results), folder / "validation.png")
    if catalog and manifest:
        write_json(catalog / VALIDATION, {"catalog": manifest.fingerprint, **results})
        write_report(catalog, manifest)
    return results
