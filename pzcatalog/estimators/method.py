"""The settings of the method, as a model stores them."""

from typing import Any, NamedTuple

from pzcatalog.errors import InputError
from pzcatalog.redshift.grid import Grid
from pzcatalog.redshift.space import Metric
from pzcatalog.settings import Settings, Stage, settings_affecting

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

    def agrees_with(self, other: "Method", stages: Stage) -> bool:
        """Return whether no setting that affects these stages differs."""
        names = set(settings_affecting(stages)) & set(self._fields)
        return all(getattr(self, name) == getattr(other, name) for name in names)
