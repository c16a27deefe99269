"""p(z) for arrays and DataFrames in memory, without Dask or files."""

from typing import Any

import numpy as np

from pzcatalog.errors import InputError
from pzcatalog.estimators.method import Method
from pzcatalog.estimators.protocol import estimator_named
from pzcatalog.model.fitting import check_size, fit_model
from pzcatalog.model.model import Predictor
from pzcatalog.model.sample import Sample, TrainingSample
from pzcatalog.redshift.flags import MISSING_BAND, NOT_RECOVERABLE
from pzcatalog.redshift.pofz import Estimates, empty_estimates
from pzcatalog.settings import INPUT, METHOD, load_settings, setting_names
from pzcatalog.tables.loading import load
from pzcatalog.tables.memory import memory_source, read_in_memory
from pzcatalog.tables.options import TableOptions
from pzcatalog.tables.source import TRAINING_ROLES, require_role
from pzcatalog.tables.training import prepare_training

_FOR_BUILDS_ALONE = {
    *("training", "training_cut", "training_extension"),
    *("photometry", "photometry_cut", "photometry_extension"),
    "network",
}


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
        if misplaced := settings.keys() - (set(setting_names(INPUT, METHOD)) - _FOR_BUILDS_ALONE):
            raise InputError(f"{', '.join(sorted(misplaced))} only applies to pzcatalog.build. Leave it out.")
        self._photometry = TableOptions.of(self._settings, "photometry")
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
        needs_every_band = estimator_named(self._settings.estimator).needs_every_band
        options = TableOptions.of(self._settings, "training")._replace(needs_every_band=needs_every_band)
        source = memory_source(options, training, TRAINING_ROLES, redshift=redshift)
        require_role(source, "redshift")
        loaded = load(source)
        prepared = prepare_training(loaded, source.schema.bands, self._settings.limits)
        method = Method.of(self._settings, prepared.bands)
        check_size(len(prepared.redshift), method, "The table")
        if photometry is None:
            sample: Sample = TrainingSample(prepared)
        else:
            galaxies, usable = read_in_memory(self._photometry, photometry, prepared.bands)
            sample = Sample(galaxies.take(usable), prepared.limits)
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
        galaxies, usable = read_in_memory(self._photometry, photometry, model.training.bands)
        found = self._predictor.predict(galaxies.take(usable))
        if usable.all():
            return found
        estimates = empty_estimates(len(usable), model.method.grid)
        for whole, part, blank in zip(
            estimates, found, (0, np.nan, np.nan, NOT_RECOVERABLE | MISSING_BAND, 0), strict=True
        ):
            whole[usable], whole[~usable] = part, blank
        return estimates
