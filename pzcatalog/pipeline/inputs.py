"""Everything that can be checked before the heavy work: tables, settings and an earlier model."""

import logging
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from pzcatalog.catalog.formats import dr7
from pzcatalog.catalog.formats.blocks import CORE_COLUMNS
from pzcatalog.catalog.manifest import RowCounts
from pzcatalog.errors import InputError, import_extra
from pzcatalog.model.fitting import check_size, same_training
from pzcatalog.model.model import Method, Model, Training
from pzcatalog.model.store import load_model
from pzcatalog.settings import Settings, flag
from pzcatalog.tables.columns import find_column, require_column
from pzcatalog.tables.loading import load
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

_FIXED_BY_MODEL = ("observables", "reference_band", "weight_neighbors", "prune")
_RESERVED = {*CORE_COLUMNS, "pofz", "z_ann"}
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
    columns: dict[str, np.ndarray] = field(default_factory=dict)  # by role


@dataclass(frozen=True)
class Inputs:
    """What a build reads."""

    training: TrainingInput
    photometry: Source
    carried: dict[str, str]  # the carried column behind each output name; those starting with _ serve dr7 alone


def open_inputs(settings: Settings) -> Inputs:
    """Read the training set, and look the photometry over."""
    training = read_training(settings)
    photometry = open_photometry(settings, training)
    first = photometry.files[0].table
    carried = {_output_name(name): name for name in (require_column(first, name, "--carry") for name in settings.carry)}
    if not photometry.has("ra"):
        if settings.ra_range or "dr7" in settings.format:
            require_role(photometry, "ra")
        _log.warning(f"{first.path} has no RA column, so p(z) goes into numbered files, in input order.")
    elif not photometry.has("dec"):
        _log.warning(f"{first.path} has no Dec column, so dec is NaN. Name one with --photometry-columns dec=COLUMN.")
    if not photometry.has("id"):
        _log.warning(f"{first.path} has no id column, so rows are numbered in input order, from 0.")
    if "dr7" in settings.format:
        if training.method.grid.size != dr7.GRID_POINTS:
            raise InputError(f"The dr7 format has {dr7.GRID_POINTS} grid points. Leave out --grid, or that format.")
        carried |= {f"_{name}": column for name in dr7.FIELDS if (column := find_column(first, name))}
    return Inputs(training, with_carried(photometry, list(carried.values())), carried)


def read_training(settings: Settings, roles: tuple[str, ...] = ()) -> TrainingInput:
    """Read the training set from its tables, or take it from --model."""
    if settings.search == "nndescent":
        import_extra("pynndescent", "nndescent")
    model = load_model(settings.model) if settings.model else None
    if model and not settings.training:
        rows = len(model.training.redshift)
        counts = RowCounts.of(rows, rows, Counter())
        return TrainingInput(
            model.training, _inherited(settings, model), counts, REJECTED_SCHEMA.empty_table(), None, model
        )
    settings.require("training")
    source = open_source("training", settings, TRAINING_ROLES + roles, model.training.bands if model else ())
    require_role(source, "redshift")
    log_mapping(source)
    loaded = load(source)
    _warn_of_lost_positions(source, loaded.roles)
    training = prepare_training(loaded, source.schema.bands, settings.limits)
    if model and not same_training(training, model.training):
        raise InputError(f"{settings.model} was fitted to another training set. Leave out --training, or --model.")
    method = _inherited(settings, model) if model else Method.of(settings, training.bands)
    check_size(len(training.redshift), method, ", ".join(settings.training))
    counts = RowCounts.of(loaded.read, len(training.redshift), Counter(loaded.rejected["reason"].to_pylist()))
    return TrainingInput(training, method, counts, loaded.rejected, source, model, loaded.roles)


def open_photometry(settings: Settings, training: TrainingInput, roles: tuple[str, ...] = ()) -> Source:
    """Map the photometry, and check that it goes with the training set."""
    settings.require("photometry")
    bands = training.training.bands
    photometry = open_source("photometry", settings, PHOTOMETRY_ROLES + roles, bands if training.model else ())
    if training.source:
        require_same_bands(training.source.files[0], photometry.files[0])
    photometry = replace(photometry, schema=replace(photometry.schema, bands=bands))  # in the training set's order
    log_mapping(photometry)
    name = training.source.files[0].table.path if training.source else str(settings.model)
    warn_of_mismatch(training.training.magnitudes, name, photometry.files[0], bands)
    return photometry


def check_output_is_apart(settings: Settings, output: Path) -> None:
    """Refuse an output that a later run would read as input."""
    for given in (*settings.training, *settings.photometry):
        if output.resolve().is_relative_to(Path(given).resolve()):
            raise InputError(f"--output {output} lies in the input folder {given}. Choose a folder outside it.")


def _warn_of_lost_positions(source: Source, roles: dict[str, np.ndarray]) -> None:
    lost = np.isnan(roles["ra"] + roles["dec"])
    if source.has("ra") and source.has("dec") and lost.any():
        _log.warning(
            f"{lost.sum():,} training rows have no usable position, such as id {roles['id'][lost][0]}. They still "
            "train, but cannot be matched to repeat observations by position."
        )


def _inherited(settings: Settings, model: Model) -> Method:
    """A model brings its method. What does not touch its weights may still be changed."""
    asked, bands = Method.of(settings, model.training.bands), model.training.bands
    changed = {
        name: getattr(asked, name)
        for name in settings.model_fields_set & set(Method._fields) - {"seed"}
        if getattr(asked, name) != getattr(model.method, name)
    }
    limits = {band.lower(): limit for band, limit in zip(bands, model.training.limits.tolist(), strict=True)}
    clashes = [name for name in _FIXED_BY_MODEL if name in changed]
    clashes += ["bands"] if settings.bands and settings.bands != bands else []
    clashes += ["limits"] if any(limits.get(band.lower()) != limit for band, limit in settings.limits.items()) else []
    clashes += ["training_cut"] if settings.training_cut and not settings.training else []
    if clashes:
        raise InputError(
            f"{flag(clashes[0])} differs from what {settings.model} was fitted with. "
            f"Leave it out, or build without --model."
        )
    if changed:
        _log.info(f"With another {', '.join(map(flag, changed))}, p(z) will differ from that in {settings.model}.")
    method = model.method._replace(**changed)
    check_size(int(model.weights.kept.sum()), method, str(settings.model))
    return method


def _output_name(column: str) -> str:
    return f"input_{column}" if column.lower() in _RESERVED or column.startswith((".", "_")) else column
