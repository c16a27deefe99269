"""Read the training set, and look the photometry over."""

import logging
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from pzcatalog.errors import InputError, import_extra
from pzcatalog.estimators.method import Method
from pzcatalog.estimators.protocol import estimator_named
from pzcatalog.estimators.training import Training
from pzcatalog.inputs.reuse import inherited_method, inherited_options
from pzcatalog.model.fitting import check_size
from pzcatalog.model.model import Model
from pzcatalog.model.store import load_model
from pzcatalog.settings import Settings
from pzcatalog.tables.columns import find_column
from pzcatalog.tables.counts import RowCounts
from pzcatalog.tables.loading import load
from pzcatalog.tables.options import TableOptions
from pzcatalog.tables.rows import REJECTED_SCHEMA
from pzcatalog.tables.source import (
    PHOTOMETRY_ROLES,
    TRAINING_ROLES,
    Source,
    log_mapping,
    open_source,
    require_role,
    require_same_bands,
    with_carried,
)
from pzcatalog.tables.systems import warn_of_mismatch
from pzcatalog.tables.training import prepare_training

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TrainingInput:
    """A training set, and how it was come by."""

    training: Training
    method: Method
    counts: RowCounts
    rejected: pa.Table
    source: Source | None = None
    model: Model | None = None  # from --model
    columns: dict[str, np.ndarray] = field(default_factory=dict)  # by role, and by name for those asked for


def read_training(
    settings: Settings, roles: tuple[str, ...] = (), columns: tuple[str, ...] = (), needs_every_band: bool | None = None
) -> TrainingInput:
    """Read the training set from its tables, or take it from --model.

    Further `roles` and `columns` are read if every file has them. By default, the estimator says whether a
    training galaxy needs every band.
    """
    if settings.search == "nndescent":
        import_extra("pynndescent", "nndescent")
    model = load_model(settings.model) if settings.model else None
    if model and not settings.training:
        rows, method = len(model.training.redshift), inherited_method(settings, model)
        counts = RowCounts.of(rows, rows, 0, Counter())
        return TrainingInput(model.training, method, counts, REJECTED_SCHEMA.empty_table(), None, model)
    settings.require("training")
    if model:
        needs_every_band = not np.isnan(model.training.observed.magnitudes).any()
    elif needs_every_band is None:
        needs_every_band = estimator_named(settings.estimator).needs_every_band
    options = TableOptions.of(settings, "training")._replace(needs_every_band=needs_every_band)
    source = open_source(options, TRAINING_ROLES + roles, model.training.bands if model else ())
    require_role(source, "redshift")
    log_mapping(source)
    present = [name for name in columns if all(find_column(file.table, name) for file in source.files)]
    loaded = load(with_carried(source, present))
    _warn_of_lost_positions(source, loaded.roles)
    training = prepare_training(loaded, source.schema.bands, settings.limits)
    if model and not training.is_same_as(model.training):
        raise InputError(f"{settings.model} was fitted to another training set. Leave out --training, or --model.")
    method = inherited_method(settings, model) if model else Method.of(settings, training.bands)
    check_size(len(training.redshift), method, ", ".join(settings.training))
    return TrainingInput(training, method, loaded.counts, loaded.rejected, source, model, loaded.roles | loaded.carried)


def open_photometry(settings: Settings, training: TrainingInput, roles: tuple[str, ...] = ()) -> Source:
    """Map the photometry, and check that it goes with the training set."""
    settings.require("photometry")
    bands = training.training.bands
    photometry = open_source(
        photometry_options(settings, training), PHOTOMETRY_ROLES + roles, bands if training.model else ()
    )
    if training.source:
        require_same_bands(training.source.files[0], photometry.files[0])
    photometry = replace(photometry, schema=replace(photometry.schema, bands=bands))  # in the training set's order
    log_mapping(photometry)
    name = training.source.files[0].table.path if training.source else str(settings.model)
    warn_of_mismatch(training.training.magnitudes, name, photometry.files[0], bands)
    return photometry


def photometry_options(settings: Settings, training: TrainingInput) -> TableOptions:
    """Return how the photometry is read, which a reused model has a say in."""
    options = TableOptions.of(settings, "photometry")
    if training.model is None:
        return options
    return inherited_options(
        options, training.model.reading, "deredden" in settings.model_fields_set, str(settings.model)
    )


def _warn_of_lost_positions(source: Source, roles: dict[str, np.ndarray]) -> None:
    lost = np.isnan(roles["ra"] + roles["dec"])
    if source.has("ra") and source.has("dec") and lost.any():
        _log.warning(
            f"{lost.sum():,} training rows have no usable position, such as id {roles['id'][lost][0]}. They still "
            "train, but cannot be matched to repeat observations by position."
        )
