"""The guided estimator, as the protocol wants it."""

from functools import cached_property
from typing import ClassVar, Self

from pzcatalog.estimators.guided.vote_fitting import fit_guide
from pzcatalog.estimators.guided.votes import Guide, Tuning, VoteEstimator
from pzcatalog.estimators.protocol import Basis, Photometry, Queries, Saved
from pzcatalog.networks.network import Network
from pzcatalog.redshift.pofz import Estimates
from pzcatalog.storage.arrays import flattened, restored


class GuidedEstimator:
    """Neighbours lend their scaled residuals to a network's redshift."""

    uses: ClassVar[tuple[str, ...]] = ("flux", "flux_error", "features")
    needs_every_band: ClassVar[bool] = False

    def __init__(self, basis: Basis, guide: Guide) -> None:
        self._basis, self._guide = basis, guide

    @classmethod
    def fit(cls, basis: Basis, photometry: Photometry) -> Self:
        training, reference, seed = basis.training, basis.space.metric.reference, basis.method.seed
        with photometry.stage("guide"):
            guide = fit_guide(training.magnitudes, training.redshift, basis.weight, training.group, reference, seed)
        return cls(basis, guide)

    def predict(self, queries: Queries) -> Estimates:
        return self._votes.estimate(queries.magnitudes)

    def save(self) -> Saved:
        return flattened("guide", self._guide) | {
            "statistics": {"guide": Tuning(*self._guide.tuning.tolist())._asdict()}
        }

    @classmethod
    def load(cls, basis: Basis, saved: Saved) -> Self:
        networks = {name: restored(Network, f"guide.{name}", saved) for name in ("center", "spread")}
        return cls(basis, restored(Guide, "guide", saved, **networks))

    @cached_property
    def _votes(self) -> VoteEstimator:
        basis = self._basis
        return VoteEstimator(self._guide, basis.space, basis.training.redshift, basis.method.grid, basis.factor)
