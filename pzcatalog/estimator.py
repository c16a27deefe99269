"""p(z) for arrays and DataFrames in memory, without Dask or files."""

from typing import Any

import numpy as np

from pzcatalog.errors import InputError
from pzcatalog.model.fitting import Sample, TrainingSample, check_size, fit_model
from pzcatalog.model.model import Method, Predictor
from pzcatalog.redshift.flags import MISSING_BAND, NOT_RECOVERABLE
from pzcatalog.redshift.pofz import Estimates, empty_estimates
from pzcatalog.settings import METHOD, load_settings, setting_names
from pzcatalog.tables import missing
from pzcatalog.tables.loading import load
from pzcatalog.tables.memory import memory_source
from pzcatalog.tables.rows import read_magnitudes
from pzcatalog.tables.source import TRAINING_ROLES, require_role
from pzcatalog.tables.training import prepare_training

_TABLE_SETTINGS = ("bands", "columns", "training_columns", "photometry_columns", "deredden", "limits", "min_bands")


class Estimator:
    """The estimator of a build, for tables that fit in memory.

    Tables are (n, bands) arrays of magnitudes, or pandas, Arrow or astropy tables whose columns are
    recognised as in a build. Missing values follow the same rules.

    Parameters
    ----------
    **settings
        The method settings (``neighbors``, ``grid``, ``estimator`` and so on, except ``network``), and
        ``bands``, ``columns``, ``training_columns``, ``photometry_columns``, ``deredden``, ``limits`` and
        ``min_bands``.

    Attributes
    ----------
    grid : ndarray
        The redshifts at which p(z) is tabulated.
    weights : ndarray
        After `fit`, the weight of each training row. Rejected rows weigh 0.
    """

    def __init__(self, **settings: Any) -> None:
        self._settings = load_settings(**settings)
        if misplaced := settings.keys() - ({*setting_names(METHOD), *_TABLE_SETTINGS} - {"network"}):
            raise InputError(f"{', '.join(sorted(misplaced))} only applies to pzcatalog.build. Leave it out.")
        self._predictor: Predictor | None = None
        self.grid = np.linspace(*self._settings.grid)
        self.weights = np.empty(0)

    def fit(self, training: Any, redshift: Any = None, *, photometry: Any = None) -> "Estimator":
        """Weight a training set to match a photometric sample.

        Parameters
        ----------
        training : array or table
        redshift : (n,) array, optional
            Needed unless the table has a redshift column.
        photometry : array or table, optional
            Without it, the training set is taken to be representative, and weights are equal.
        """
        source = memory_source("training", training, self._settings, TRAINING_ROLES, redshift=redshift)
        require_role(source, "redshift")
        loaded = load(source)
        prepared = prepare_training(loaded, source.schema.bands, self._settings.limits)
        method = Method.of(self._settings, prepared.bands)
        check_size(len(prepared.redshift), method, "The table")
        if photometry is None:
            sample: Sample = TrainingSample(prepared.magnitudes)
        else:
            magnitudes, _, usable = self._magnitudes(photometry, prepared.bands, prepared.limits)
            sample = Sample(magnitudes[usable])
        self._predictor = fit_model(prepared, method, sample)
        self.weights = np.zeros(loaded.read)
        self.weights[loaded.roles["number"]] = self._predictor.model.weights.weight
        return self

    def predict(self, photometry: Any) -> Estimates:
        """Return `pofz`, `z_phot`, `z_err` and `flags`, with a row for each row given.

        A row that a build would reject, for too few bands, has a zero p(z), a NaN z_phot, and flags 1 and 4.
        """
        if self._predictor is None:
            raise InputError("Call fit before predict.")
        model = self._predictor.model
        magnitudes, incomplete, usable = self._magnitudes(photometry, model.training.bands, model.training.limits)
        found = self._predictor.predict(magnitudes[usable], incomplete[usable])
        if usable.all():
            return found
        estimates = empty_estimates(len(usable), model.method.grid)
        for whole, part, blank in zip(
            estimates, found, (0, np.nan, np.nan, NOT_RECOVERABLE | MISSING_BAND, 0), strict=True
        ):
            whole[usable], whole[~usable] = part, blank
        return estimates

    def _magnitudes(self, table: Any, bands: tuple[str, ...], limits: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return filled magnitudes, which rows missed a band, and which can be used."""
        file = memory_source("photometry", table, self._settings, (), bands).files[0]
        batch = next(file.table.batches(file.table.pieces(1)[0], file.mapping.columns))
        marked, faults = read_magnitudes(file, batch, bands)
        faults |= missing.photometric_faults(marked, self._settings.min_bands)
        return *missing.fill_non_detections(marked, limits), ~np.any(list(faults.values()), axis=0)
