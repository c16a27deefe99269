"""From the rows of a training table to the arrays that a model holds."""

from dataclasses import replace

import numpy as np

from pzcatalog.estimators.training import Training
from pzcatalog.redshift.folds import repeat_groups
from pzcatalog.tables.loading import Loaded
from pzcatalog.tables.missing import band_limits


def prepare_training(loaded: Loaded, bands: tuple[str, ...], given_limits: dict[str, float]) -> Training:
    """Fill non-detections, and find the repeat observations."""
    limits, roles = band_limits(loaded.galaxies.magnitudes, bands, given_limits), loaded.roles
    observed = replace(loaded.galaxies, magnitudes=np.ascontiguousarray(loaded.galaxies.magnitudes, np.float64))
    magnitudes = observed.filled(limits)
    surveys, survey = np.unique(roles["survey"], return_inverse=True)
    # Two surveys may use one id for different galaxies.
    labels = [np.unique(roles["id"], return_inverse=True)[1] * len(surveys) + survey]
    if (named := roles["object"] != "").any():
        objects = np.unique(roles["object"], return_inverse=True)[1] * len(surveys) + survey
        labels.append(np.where(named, objects, -1 - np.arange(len(named))))
    group = repeat_groups(labels, roles["redshift"], roles["ra"], roles["dec"])
    return Training(
        bands, limits, magnitudes, roles["redshift"], roles["id"], survey.astype(np.int32), surveys, group, observed
    )
