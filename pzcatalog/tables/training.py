"""From the rows of a training table to the arrays that a model holds."""

import numpy as np

from pzcatalog.model.model import Training
from pzcatalog.redshift.folds import repeat_groups
from pzcatalog.tables.loading import Loaded
from pzcatalog.tables.missing import band_limits, fill_non_detections


def prepare_training(loaded: Loaded, bands: tuple[str, ...], given_limits: dict[str, float]) -> Training:
    """Fill non-detections, and find the repeat observations."""
    limits, roles = band_limits(loaded.magnitudes, bands, given_limits), loaded.roles
    magnitudes = np.ascontiguousarray(fill_non_detections(loaded.magnitudes.astype(np.float64), limits)[0])
    surveys, survey = np.unique(roles["survey"], return_inverse=True)
    # Two surveys may use one id for different galaxies.
    labels = [np.unique(roles["id"], return_inverse=True)[1] * len(surveys) + survey]
    if (named := roles["object"] != "").any():
        objects = np.unique(roles["object"], return_inverse=True)[1] * len(surveys) + survey
        labels.append(np.where(named, objects, -1 - np.arange(len(named))))
    group = repeat_groups(labels, roles["redshift"], roles["ra"], roles["dec"])
    return Training(bands, limits, magnitudes, roles["redshift"], roles["id"], survey.astype(np.int32), surveys, group)
