"""What accuracy to expect: candidate methods scored by weighted cross-validation, or against true redshifts."""

import logging
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from pzcatalog.errors import InputError
from pzcatalog.estimators.method import Method
from pzcatalog.estimators.protocol import Basis, Queries, estimator_named
from pzcatalog.estimators.training import Training
from pzcatalog.model.sample import Sample, TrainingSample
from pzcatalog.observations import Observations
from pzcatalog.redshift.depth import bands_to_match, compare_depths, noisy_copies
from pzcatalog.redshift.folds import assign_folds, weighted_draw
from pzcatalog.redshift.scores import galaxy_scores, pooled_scores, weighted_quantile
from pzcatalog.redshift.space import Space
from pzcatalog.redshift.weights import effective_size, training_counts, weights_from_counts

MOST_GALAXIES = 50_000  # that are scored
_DEPTH_ROWS = 20_000
_OBSERVABLES = ("magnitudes", "colors")
_NEIGHBORS = (10, 20, 50, 100, 200)
_MAGNITUDE_BINS = 4
_PIT_BINS = 20
_log = logging.getLogger(__name__)

Scored = dict[str, np.ndarray]


class Candidate(NamedTuple):
    """A method to score. Only the paper's has a choice of observables and of k."""

    estimator: str
    observables: str | None = None
    neighbors: int | None = None

    @property
    def flags(self) -> str:
        """The flags that build with it."""
        return " ".join(f"--{name} {value}" for name, value in self._asdict().items() if value)


class Trial:
    """A training set and the photometry that it must serve, with the settings that stay fixed.

    `weight` is a stored model's. It is all that is known of the photometry if `sample` is None.
    """

    def __init__(
        self,
        training: Training,
        method: Method,
        sample: Sample | None,
        estimators: Sequence[str],
        weight: np.ndarray | None = None,
    ) -> None:
        self.training, self.method, self.estimators = training, method._replace(search="exact"), estimators
        self._sample = sample
        self._weights: dict[tuple[str, bool], np.ndarray] = {}  # by observables, and whether every band is needed
        self._complete = ~np.isnan(training.observed.magnitudes).any(axis=1)
        for observables, every_band in product(_OBSERVABLES, (False, True)):
            rows = self._usable(every_band)
            if every_band and rows.all():
                found = self._weights[observables, False]
            elif weight is not None and (sample is None or observables == method.observables):
                found = weight * rows
            else:
                found = np.zeros(len(rows))
                found[rows] = self._weigh(training.magnitudes[rows], observables)
            self._weights[observables, every_band] = found

    def cross_validate(self, folds: int, advance: Callable[[int], None]) -> dict[str, Any]:
        """Score held-out training galaxies, made as noisy as the photometry and weighted to look like it."""
        fold = assign_folds(self.training.group, folds, self.method.seed)
        galaxies, weight, depth = self._stand_ins()
        rows, weight = weighted_draw(weight, MOST_GALAXIES, self.method.seed)
        order = np.argsort(fold[rows], kind="stable")
        rows, weight, by_fold = rows[order], weight[order], []
        for number in np.unique(fold[rows]):
            held = rows[fold[rows] == number]
            by_fold.append(dict(self._scored(fold != number, galaxies.take(held), self.training.redshift[held])))
            advance(len(held))
        shared = [candidate for candidate in by_fold[0] if all(candidate in scored for scored in by_fold)]
        joined = {
            c: {name: np.concatenate([scored[c][name] for scored in by_fold]) for name in by_fold[0][c]} for c in shared
        }
        return self._results(f"{folds}-fold weighted cross-validation{depth}", joined, galaxies.take(rows), weight)

    def against_truth(self, galaxies: Observations, truth: np.ndarray) -> dict[str, Any]:
        """Score photometric galaxies whose redshifts are known."""
        rows, weight = weighted_draw(np.ones(len(truth)), MOST_GALAXIES, self.method.seed)
        scored = dict(self._scored(np.ones(len(self.training.redshift), bool), galaxies.take(rows), truth[rows]))
        return self._results("comparison with true redshifts", scored, galaxies.take(rows), weight)

    def _usable(self, needs_every_band: bool) -> np.ndarray:
        return self._complete | (not needs_every_band)

    def _space(self, magnitudes: np.ndarray, observables: str) -> Space:
        return Space(magnitudes, self.method._replace(observables=observables).metric(self.training.bands))

    def _weigh(self, magnitudes: np.ndarray, observables: str) -> np.ndarray:
        if self._sample is None or len(magnitudes) <= (k := self.method.weight_neighbors):
            return np.ones(len(magnitudes))
        space = self._space(magnitudes, observables)
        return weights_from_counts(self._sample.counts(space, k), training_counts(space, k))

    def _stand_ins(self) -> tuple[Observations, np.ndarray, str]:
        """Return the training galaxies as the survey would see them, their weights, and words for their depth."""
        observed, weight = self.training.observed, self._weights[self.method.observables, False]
        if self._sample is None:
            return observed, weight, " at the training set's depth"
        photometry = self._sample.draw(_DEPTH_ROWS)
        comparison = compare_depths(observed, photometry)
        matched, depth = bands_to_match(comparison, photometry), ""
        copies = noisy_copies(observed, photometry, np.arange(len(observed)), self.method.seed, comparison).observations
        if matched.any():
            noisy = copies.filled(self.training.limits)
            noisy = np.where(np.isnan(noisy), self.training.magnitudes, noisy)
            weight, depth = self._weigh(noisy, self.method.observables), " at the photometry's depth"
        if (unmatched := (comparison.shallower & ~matched) | comparison.deeper).any():
            bands = ", ".join(np.array(self.training.bands)[unmatched])
            _log.warning(
                f"{comparison.describe(self.training.bands)} In {bands}, the scores hold for the training set's depth: "
                "noise can be added only if the photometry has errors, and cannot be taken away."
            )
            depth = ""
        # A galaxy that lacks a band stands only for photometry that lacks it too.
        lacking = np.isnan(observed.magnitudes)
        relevance = np.isnan(photometry.magnitudes).mean(axis=0) / lacking.mean(axis=0).clip(min=1e-9)
        relevant = weight * np.where(lacking, relevance.clip(max=1), 1).prod(axis=1)
        parts = [name for name in copies.parts if name in photometry.parts]
        return copies.only(parts), relevant if relevant.any() else weight, depth

    def _candidates(self, used: np.ndarray) -> Iterator[tuple[Candidate, np.ndarray]]:
        """Yield each method that these training rows allow, with the rows that it can learn from."""
        for name in self.estimators:
            rows = used & self._usable(estimator_named(name).needs_every_band)
            if name == "weights":
                depths = sorted(k for k in {*_NEIGHBORS, self.method.neighbors} if k <= rows.sum())
                yield from ((Candidate(name, observables, k), rows) for observables in _OBSERVABLES for k in depths)
            elif rows.any():
                yield Candidate(name), rows

    def _scored(
        self, used: np.ndarray, galaxies: Observations, truth: np.ndarray
    ) -> Iterator[tuple[Candidate, Scored]]:
        spaces: dict[tuple[str, bool], Space] = {}
        for candidate, rows in self._candidates(used):
            method = self.method._replace(**{name: value for name, value in candidate._asdict().items() if value})
            kind, training = estimator_named(method.estimator), self.training.take(rows)
            if (key := (method.observables, kind.needs_every_band)) not in spaces:
                spaces[key] = self._space(training.magnitudes, method.observables)
            basis = Basis(method, training, self._weights[key][rows], spaces[key])
            try:
                estimator = kind.fit(basis, self._sample or TrainingSample(training))
            except InputError as refusal:
                _log.info(f"{candidate.flags} is not scored. {refusal}")
                continue
            yield candidate, galaxy_scores(estimator.predict(Queries(galaxies, basis)).pofz, method.grid, truth)

    def _results(
        self, how: str, scored: dict[Candidate, Scored], observed: Observations, weight: np.ndarray
    ) -> dict[str, Any]:
        if not scored:
            raise InputError("Too few training galaxies have every band for the paper's method. Give more of them.")
        brightness = observed.filled(self.training.limits)[:, self.training.bands.index(self.method.reference_band)]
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
        best_weights = next((each["flags"] for each in ranked if each["estimator"] == "weights"), None)
        highlighted = dict.fromkeys([ranked[0]["flags"], best_weights, default])
        return {
            "how": how,
            "galaxies": len(weight),
            "effective_galaxies": effective_size(weight),
            "reference_band": self.method.reference_band,
            "candidates": candidates,
            "recommended": ranked[0]["flags"],
            "best_weights": best_weights,
            "highlighted": [flags for flags in highlighted if any(each["flags"] == flags for each in ranked)],
        }


def _pit_histogram(pit: np.ndarray, weight: np.ndarray) -> list[float]:
    return np.histogram(pit.clip(0, 1), _PIT_BINS, (0, 1), weights=weight, density=True)[0].tolist()
