"""Train the networks of the paper's photo-z with scikit-learn, one on each core."""

import signal
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from pzcatalog.networks.network import Network, standardized

_BATCH = 256
_STAGES = 10
_STEPS_WORTH_PROCESSES = 12_000  # in all; starting a process costs about 3,000


class Recipe(NamedTuple):
    """How networks are trained."""

    layers: tuple[int, ...]
    activation: str  # "tanh" or "relu"
    steps: int
    penalty: float = 1e-4


def train_networks(
    features: np.ndarray, target: np.ndarray, subsets: Sequence[np.ndarray], recipe: Recipe, seed: int
) -> Network:
    """Train one network on each subset of rows, each from its own start."""
    from joblib import Parallel, cpu_count, delayed, parallel_config

    center, scale = np.median(features, axis=0), features.std(axis=0, dtype=np.float64).clip(min=1e-3)
    center, scale = center.astype(np.float32), scale.astype(np.float32)
    inputs, offset, spread = standardized(features, center, scale), target.mean(), target.std() or 1.0
    scaled = ((target - offset) / spread).astype(np.float32)
    processes = min(cpu_count(), len(subsets)) if recipe.steps * len(subsets) > _STEPS_WORTH_PROCESSES else 1
    # Ctrl-C is for the caller, which stops the processes.
    with parallel_config("loky", initializer=_ignore_interrupts, idle_worker_timeout=15):
        networks = Parallel(processes, max_nbytes=None)(
            delayed(_train)(inputs[rows], scaled[rows], recipe, [seed, number]) for number, rows in enumerate(subsets)
        )
    for layers in networks:
        layers[-1] = layers[-1] * spread
        layers[-1][0, 0] += offset
    parameters = np.array([np.concatenate([layer.ravel() for layer in layers]) for layers in networks], np.float32)
    parameters[np.abs(parameters) < 1e-12] = 0  # weight decay leaves denormal numbers, which are slow to multiply
    sizes = np.array([features.shape[1], *recipe.layers, 1])
    return Network(sizes, parameters, center, scale, np.array([recipe.activation == "tanh"]))


def _ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _train(inputs: np.ndarray, target: np.ndarray, recipe: Recipe, seed: list[int]) -> list[np.ndarray]:
    """Return each layer's biases and weights. Between stages the rate falls."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.neural_network import MLPRegressor

    epochs = int(np.clip(recipe.steps * _BATCH // len(inputs) // _STAGES, 1, 60))
    regressor = MLPRegressor(
        hidden_layer_sizes=recipe.layers,
        activation=recipe.activation,
        alpha=recipe.penalty,
        batch_size=min(_BATCH, len(inputs)),
        max_iter=epochs,
        n_iter_no_change=_STAGES * epochs,
        random_state=np.random.RandomState(seed),
        warm_start=True,
    )
    # One BLAS thread is faster at this size, and makes the result the same on any number of cores.
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.filterwarnings("error", "Training interrupted")  # scikit-learn swallows Ctrl-C
        for stage in range(_STAGES):
            rate = 1e-4 + 0.0099 * (1 + np.cos(np.pi * stage / (_STAGES - 1))) / 2
            try:
                regressor.set_params(learning_rate_init=rate).fit(inputs, target)
            except UserWarning as warning:
                raise warning.__context__ or warning from None
    return [np.column_stack([b, w.T]) for b, w in zip(regressor.intercepts_, regressor.coefs_, strict=True)]
