"""A fitted model: the training set, its weights, and whatever else the method needs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pzcatalog.errors import InputError
from pzcatalog.estimators.guided.votes import Guide, GuidedEstimator
from pzcatalog.networks.network import Network
from pzcatalog.photoz.neural import predict_photoz
from pzcatalog.redshift import flags
from pzcatalog.redshift.grid import Grid
from pzcatalog.redshift.pofz import Estimates, WindowEstimator
from pzcatalog.redshift.space import Metric, Space
from pzcatalog.redshift.weights import recoverable
from pzcatalog.settings import Settings

_SDSS_BANDS, _SDSS_FAINT_LIMIT = tuple("ugriz"), 21.8


class Method(NamedTuple):
    """The method's settings, with every default that depends on the bands filled in."""

    observables: str
    reference_band: str
    estimator: str
    neighbors: int
    weight_neighbors: int
    grid: Grid
    window: float | None
    faint_limit: float | None
    search: str
    prune: bool
    rescale: bool
    network: bool
    seed: int

    @classmethod
    def of(cls, settings: Settings, bands: tuple[str, ...]) -> "Method":
        """Resolve settings for some bands."""
        spelled = {band.lower(): band for band in bands}
        wanted = settings.reference_band or ("r" if "r" in spelled else bands[len(bands) // 2])
        if wanted.lower() not in spelled:
            raise InputError(f"--reference-band is {wanted}, but the bands are {', '.join(bands)}.")
        is_sdss = set(spelled) == set(_SDSS_BANDS) and wanted.lower() == "r"
        resolved: dict[str, Any] = {
            "reference_band": spelled[wanted.lower()],
            "weight_neighbors": settings.ball_neighbors,
            "grid": Grid(*settings.grid),
            "faint_limit": settings.faint_limit or (_SDSS_FAINT_LIMIT if is_sdss else None),
        }
        return cls(**{name: getattr(settings, name) for name in cls._fields} | resolved)

    def metric(self, bands: tuple[str, ...]) -> Metric:
        """Return how distances are measured."""
        k = max(self.neighbors, self.weight_neighbors)
        return Metric(self.observables, bands.index(self.reference_band), self.search, self.seed, k)


class Training(NamedTuple):
    """The usable training galaxies, in input order, with every band filled."""

    bands: tuple[str, ...]
    limits: np.ndarray  # the magnitude that a non-detection takes in each band
    magnitudes: np.ndarray
    redshift: np.ndarray
    ids: np.ndarray
    survey: np.ndarray  # an index into `surveys`
    surveys: np.ndarray
    group: np.ndarray  # shared by the repeat observations of a galaxy

    def take(self, rows: np.ndarray) -> "Training":
        """Return some of the galaxies."""
        return self._replace(
            **{name: getattr(self, name)[rows] for name in ("magnitudes", "redshift", "ids", "survey", "group")}
        )


class Weights(NamedTuple):
    """Each training galaxy's weight, and the counts behind it."""

    weight: np.ndarray
    n_photometric: np.ndarray
    n_training: np.ndarray
    kept: np.ndarray  # False if pruned


@dataclass(frozen=True)
class Model:
    """All that is needed to give a galaxy its p(z)."""

    method: Method
    training: Training
    weights: Weights
    sample: str = ""  # a fingerprint of the photometry that the weights match
    guide: Guide | None = None
    network: Network | None = None
    factor: np.ndarray | None = None  # DR8's rescaling, on the grid

    @property
    def reference(self) -> int:
        """The place of the reference band."""
        return self.training.bands.index(self.method.reference_band)


class Predictor:
    """A model with its search indexes. `spaces` are those of all the training galaxies and of the kept ones."""

    def __init__(self, model: Model, spaces: tuple[Space, Space] | None = None) -> None:
        self.model = model
        self.coverage, self.space = spaces or spaces_of(model.training, model.method, model.weights.kept)

    @cached_property
    def estimator(self) -> WindowEstimator | GuidedEstimator:
        """The estimator that the method names."""
        model, method, kept = self.model, self.model.method, self.model.weights.kept
        redshift, weight = model.training.redshift[kept], model.weights.weight[kept]
        if model.guide is not None:
            return GuidedEstimator(model.guide, self.space, redshift, method.grid, model.factor)
        return WindowEstimator(self.space, redshift, weight, method.grid, method.neighbors, method.window, model.factor)

    def predict(self, magnitudes: np.ndarray, incomplete: np.ndarray) -> Estimates:
        """Return p(z) and all flags. Non-detections have been filled; `incomplete` marks who missed any band."""
        located = self.space.locate(magnitudes)
        estimates = self.estimator.estimate(magnitudes, located)
        estimates.flags[~recoverable(self.coverage, magnitudes, located)] |= flags.NOT_RECOVERABLE
        estimates.flags[incomplete] |= flags.MISSING_BAND
        if (limit := self.model.method.faint_limit) is not None:
            estimates.flags[magnitudes[:, self.model.reference].astype(np.float32) >= np.float32(limit)] |= flags.FAINT
        return estimates

    def photoz(self, magnitudes: np.ndarray) -> np.ndarray | None:
        """Return the neural photo-z, if the model has the network."""
        return None if self.model.network is None else predict_photoz(self.model.network, self.coverage, magnitudes)


def spaces_of(training: Training, method: Method, kept: np.ndarray, whole: Space | None = None) -> tuple[Space, Space]:
    """Return the space of all the training galaxies, and that of the kept ones."""
    whole = whole or Space(training.magnitudes, method.metric(training.bands))
    return whole, whole if kept.all() else Space(training.magnitudes[kept], whole.metric)
