"""The order in which a model is fitted, and what of an earlier model still holds."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from pzcatalog.errors import InputError
from pzcatalog.estimators.guided.vote_fitting import fit_guide
from pzcatalog.model.model import Method, Model, Predictor, Training, Weights, spaces_of
from pzcatalog.photoz.neural import train_photoz
from pzcatalog.redshift.distributions import as_density, rescaling_factor, weighted_nz
from pzcatalog.redshift.space import Space
from pzcatalog.redshift.weights import RECOVERY_NEIGHBORS, photometric_counts, training_counts, weights_from_counts

_log = logging.getLogger(__name__)


class Sample:
    """A photometric sample in memory. The pipeline overrides these passes to make them on a cluster."""

    fingerprint = ""

    def __init__(self, magnitudes: np.ndarray) -> None:
        self.magnitudes = magnitudes

    def counts(self, space: Space, k: int) -> np.ndarray:
        """Return the galaxies in each training ball."""
        return photometric_counts(space, self.magnitudes, k)

    def summed_pofz(self, predictor: Predictor) -> np.ndarray:
        """Return the sum of all p(z), in any unit."""
        blocks = np.array_split(self.magnitudes, len(self.magnitudes) // 250_000 + 1)
        return np.sum([predictor.estimator.estimate(block).pofz.sum(axis=0, dtype=float) for block in blocks], axis=0)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Mark a slow step that is not a pass over the sample."""
        yield


class TrainingSample(Sample):
    """A training set that stands for itself, and so weighs every galaxy alike."""

    def counts(self, space: Space, k: int) -> np.ndarray:
        return training_counts(space, k)


def check_size(rows: int, method: Method, source: str) -> None:
    """Refuse a training set that is smaller than k."""
    if rows < (k := max(method.neighbors, method.weight_neighbors)):
        raise InputError(
            f"{source} has {rows:,} usable training rows, fewer than the {k:,} neighbours asked for. "
            "Give more galaxies, or lower --neighbors."
        )


def same_training(first: Training, second: Training) -> bool:
    """Return whether two training sets hold the same galaxies."""
    return all(np.array_equal(np.asarray(ours), np.asarray(theirs)) for ours, theirs in zip(first, second, strict=True))


def prepared_space(training: Training, method: Method, to_weigh: bool) -> Space:
    """Index a training set, and do the searches in it that need no photometry."""
    whole = Space(training.magnitudes, method.metric(training.bands))
    whole.full.ball_radii(RECOVERY_NEIGHBORS)
    if to_weigh and not method.prune:
        training_counts(whole, method.weight_neighbors)
    return whole


def fit_model(
    training: Training,
    method: Method,
    sample: Sample,
    earlier: Model | None = None,
    keep_weights: bool = False,
    whole: Space | None = None,
) -> Predictor:
    """Fit what the method needs and `earlier` lacks. With `keep_weights`, the sample never changes the model."""
    if earlier is not None and not same_training(earlier.training, training):
        earlier = None
    whole = whole or Space(training.magnitudes, method.metric(training.bands))
    matched = earlier if earlier and (keep_weights or _weights_hold(earlier, method, sample)) else None
    if matched:
        model = Model(method, training, matched.weights, matched.sample)
        spaces = spaces_of(training, method, model.weights.kept, whole)
    else:
        weights, spaces = _weigh(training, method, sample, whole)
        model = Model(method, training, weights, sample.fingerprint)
    check_size(int(model.weights.kept.sum()), method, "After pruning, the training set")
    if method.estimator == "guided":
        guide = matched.guide if matched and _agree(matched.method, method, "seed") else None
        if guide is None:
            kept = training.take(model.weights.kept)
            with sample.stage("guide"):
                weight = model.weights.weight[model.weights.kept]
                guide = fit_guide(kept.magnitudes, kept.redshift, weight, kept.group, model.reference, method.seed)
        model = replace(model, guide=guide)
    if method.network:
        network = earlier.network if earlier and _agree(earlier.method, method, "seed", "reference_band") else None
        if network is None:
            with sample.stage("network"):
                network = train_photoz(training.magnitudes, training.redshift, model.reference, method.seed)
        model = replace(model, network=network)
    if method.rescale:
        model = replace(model, factor=_factor(Predictor(model, spaces), sample, matched, keep_weights))
    return Predictor(model, spaces)


def _agree(first: Method, second: Method, *names: str) -> bool:
    return all(getattr(first, name) == getattr(second, name) for name in names)


def _weights_hold(earlier: Model, method: Method, sample: Sample) -> bool:
    names = ["observables", "reference_band", "weight_neighbors", "prune", "search"]
    names += ["seed", "neighbors"] if method.search == "nndescent" else []
    return earlier.sample == sample.fingerprint and _agree(earlier.method, method, *names)


def _weigh(training: Training, method: Method, sample: Sample, whole: Space) -> tuple[Weights, tuple[Space, Space]]:
    kept = sample.counts(whole, RECOVERY_NEIGHBORS) > 0 if method.prune else np.ones(len(training.redshift), bool)
    check_size(int(kept.sum()), method, "After pruning, the training set")
    spaces = spaces_of(training, method, kept, whole)
    n_photometric, n_training = np.zeros((2, len(kept)), np.int64)
    n_photometric[kept] = sample.counts(spaces[1], method.weight_neighbors)
    n_training[kept] = training_counts(spaces[1], method.weight_neighbors)
    if not n_photometric.any():
        _log.warning(
            "No galaxy with every band lies inside a training galaxy's ball, so all weights are zero and "
            "neighbours count equally. Check that both tables have the same bands and units."
        )
    return Weights(weights_from_counts(n_photometric, n_training), n_photometric, n_training, kept), spaces


def _factor(predictor: Predictor, sample: Sample, matched: Model | None, keep_weights: bool) -> np.ndarray:
    model, method = predictor.model, predictor.model.method
    same = matched and _agree(matched.method, method, "grid", "window", "neighbors", "estimator", "seed")
    if matched and matched.factor is not None and same:
        return matched.factor
    if keep_weights:
        raise InputError("--rescale needs the whole catalog's summed p(z) at these settings. Build it without --model.")
    weighted = weighted_nz(model.training.redshift, model.weights.weight, method.grid.edges)
    return rescaling_factor(weighted, as_density(sample.summed_pofz(predictor), method.grid.dz))
