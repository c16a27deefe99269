"""What accuracy to expect: candidate methods scored by weighted cross-validation, or against true redshifts."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pzcatalog.estimators.guided.vote_fitting import FEWEST_GALAXIES
from pzcatalog.estimators.method import Method
from pzcatalog.estimators.protocol import Basis, Photometry, Queries, estimator_named
from pzcatalog.estimators.training import Training
from pzcatalog.observations import Observations
from pzcatalog.redshift.folds import assign_folds, weighted_draw
from pzcatalog.redshift.scores import galaxy_scores, pooled_scores, weighted_quantile
from pzcatalog.redshift.space import Space
from pzcatalog.redshift.weights import effective_size

MOST_GALAXIES = 50_000  # that are scored
_NEIGHBORS = (10, 20, 50, 100, 200)
_MAGNITUDE_BINS = 4
_PIT_BINS = 20

Scored = dict[str, np.ndarray]


class Candidate(NamedTuple):
    """A method to score. The guided estimator has its own observables, and chooses its own k."""

    estimator: str
    observables: str | None = None
    neighbors: int | None = None

    @property
    def flags(self) -> str:
        """The flags that build with it."""
        return " ".join(f"--{name} {value}" for name, value in self._asdict().items() if value)


class Trial(NamedTuple):
    """A training set, its weights in each space of observables, and the settings that stay fixed."""

    training: Training
    weights: dict[str, np.ndarray]
    method: Method
    photometry: Photometry
    guided: bool = True

    def cross_validate(self, folds: int, advance: Callable[[int], None]) -> dict[str, Any]:
        """Score held-out training galaxies, weighted to look like the photometric sample."""
        fold = assign_folds(self.training.group, folds, self.method.seed)
        rows, weight = weighted_draw(self.weights[self.method.observables], MOST_GALAXIES, self.method.seed)
        order = np.argsort(fold[rows], kind="stable")
        rows, weight, by_fold = rows[order], weight[order], []
        for number in np.unique(fold[rows]):
            held = rows[fold[rows] == number]
            by_fold.append(
                dict(self._scored(fold != number, self.training.observed.take(held), self.training.redshift[held]))
            )
            advance(len(held))
        shared = [candidate for candidate in by_fold[0] if all(candidate in scored for scored in by_fold)]
        joined = {
            c: {name: np.concatenate([scored[c][name] for scored in by_fold]) for name in by_fold[0][c]} for c in shared
        }
        return self._results(f"{folds}-fold weighted cross-validation", joined, self.training.magnitudes[rows], weight)

    def against_truth(self, galaxies: Observations, truth: np.ndarray) -> dict[str, Any]:
        """Score photometric galaxies whose redshifts are known."""
        rows, weight = weighted_draw(np.ones(len(truth)), MOST_GALAXIES, self.method.seed)
        scored = dict(self._scored(np.ones(len(self.training.redshift), bool), galaxies.take(rows), truth[rows]))
        return self._results(
            "comparison with true redshifts", scored, galaxies.filled(self.training.limits)[rows], weight
        )

    def _scored(
        self, used: np.ndarray, galaxies: Observations, truth: np.ndarray
    ) -> Iterator[tuple[Candidate, Scored]]:
        training, exact = self.training.take(used), self.method._replace(search="exact")
        spaces = {
            name: Space(training.magnitudes, exact._replace(observables=name).metric(training.bands))
            for name in self.weights
        }
        depths = sorted(k for k in {*_NEIGHBORS, exact.neighbors} if k <= used.sum())
        candidates = [Candidate("weights", name, k) for name in self.weights for k in depths]
        candidates += [Candidate("guided")] * (self.guided and len(np.unique(training.group)) >= FEWEST_GALAXIES)
        for candidate in candidates:
            method = exact._replace(**{name: value for name, value in candidate._asdict().items() if value})
            basis = Basis(method, training, self.weights[method.observables][used], spaces[method.observables])
            estimates = estimator_named(method.estimator).fit(basis, self.photometry).predict(Queries(galaxies, basis))
            yield candidate, galaxy_scores(estimates.pofz, method.grid, truth)

    def _results(
        self, how: str, scored: dict[Candidate, Scored], magnitudes: np.ndarray, weight: np.ndarray
    ) -> dict[str, Any]:
        brightness = magnitudes[:, self.training.bands.index(self.method.reference_band)]
        known = ~np.isnan(brightness)
        levels = np.linspace(0, 1, _MAGNITUDE_BINS + 1 if known.any() else 0)
        edges = np.unique([weighted_quantile(brightness[known], weight[known], level) for level in levels])
        cell = np.where(known, np.searchsorted(edges[1:-1], brightness), -1)
        candidates = [
            {
                **candidate._asdict(),
                "flags": candidate.flags,
                "scores": pooled_scores(galaxies, weight),
                "pit": _pit_histogram(galaxies["pit"], weight),
                "by_magnitude": [
                    {
                        "from": edges[n],
                        "to": edges[n + 1],
                        **pooled_scores({k: v[cell == n] for k, v in galaxies.items()}, weight[cell == n]),
                    }
                    for n in range(len(edges) - 1)
                ],
            }
            for candidate, galaxies in scored.items()
        ]
        ranked = sorted(candidates, key=lambda candidate: candidate["scores"]["cde_loss"])
        default = Candidate("weights", self.method.observables, self.method.neighbors).flags
        best_weights = next(candidate["flags"] for candidate in ranked if candidate["estimator"] == "weights")
        return {
            "how": how,
            "galaxies": len(weight),
            "effective_galaxies": effective_size(weight),
            "reference_band": self.method.reference_band,
            "candidates": candidates,
            "recommended": ranked[0]["flags"],
            "best_weights": best_weights,
            "highlighted": list(dict.fromkeys([ranked[0]["flags"], best_weights, default])),
        }


def _pit_histogram(pit: np.ndarray, weight: np.ndarray) -> list[float]:
    return np.histogram(pit.clip(0, 1), _PIT_BINS, (0, 1), weights=weight, density=True)[0].tolist()
