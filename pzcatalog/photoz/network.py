"""Ensembles of small networks: trained by scikit-learn, stored as arrays, run by a kernel."""

import warnings
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from pzcatalog.neighbors.jit import helper, kernel
from pzcatalog.neighbors.lanes import LANES, divide, load, maximum, minimum, multiply, multiply_add, splat, store

_WIDTH = 4 * LANES  # galaxies that pass through together
_INPUT_REACH = 6.0  # standard deviations; a wild magnitude saturates instead of extrapolating
_BATCH = 256
_STAGES = 10


class Recipe(NamedTuple):
    """How networks are trained."""

    layers: tuple[int, ...]
    activation: str  # "tanh" or "relu"
    steps: int
    penalty: float = 1e-4
    robust: bool = False  # a Cauchy loss, which follows the main peak of p(z) instead of the mean


class Network(NamedTuple):
    """Networks of one shape, whose outputs are averaged."""

    sizes: np.ndarray  # nodes in each layer, inputs first
    parameters: np.ndarray  # float32 (networks, values): each node's bias and then its weights
    center: np.ndarray  # the inputs are standardised with these
    scale: np.ndarray
    uses_tanh: np.ndarray  # one boolean; otherwise the hidden nodes are rectifiers

    def standardized(self, features: np.ndarray) -> np.ndarray:
        """Return the inputs as the first layer sees them."""
        return _standardized(features, self.center, self.scale)

    def predict_each(self, features: np.ndarray) -> np.ndarray:
        """Return (networks, n) outputs. A galaxy's value does not depend on the others given."""
        return _forward(self.standardized(features), self.sizes, self.parameters, bool(self.uses_tanh[0]))

    def predict(self, features: np.ndarray) -> np.ndarray:
        """Return the mean output."""
        return reduce(np.add, self.predict_each(features)) / np.float32(len(self.parameters))


def train_networks(
    features: np.ndarray, target: np.ndarray, subsets: Sequence[np.ndarray], recipe: Recipe, seed: int
) -> Network:
    """Train one network on each subset of rows, each from its own start."""
    center, scale = np.median(features, axis=0), features.std(axis=0, dtype=np.float64).clip(min=1e-3)
    center, scale = center.astype(np.float32), scale.astype(np.float32)
    inputs, offset, spread = _standardized(features, center, scale), target.mean(), target.std() or 1.0
    scaled = ((target - offset) / spread).astype(np.float32)
    parameters = []
    for number, rows in enumerate(subsets):
        fitted = _train(inputs[rows], scaled[rows], recipe, np.random.RandomState([seed, number]))
        layers = [
            np.column_stack([bias, weights.T]) for bias, weights in zip(fitted.intercepts_, fitted.coefs_, strict=True)
        ]
        layers[-1] = layers[-1] * spread
        layers[-1][0, 0] += offset
        parameters.append(np.concatenate([layer.ravel() for layer in layers]))
    stacked = np.array(parameters, np.float32)
    stacked[np.abs(stacked) < 1e-12] = 0  # weight decay leaves denormal numbers, which are slow to multiply
    sizes = np.array([features.shape[1], *recipe.layers, 1])
    return Network(sizes, stacked, center, scale, np.array([recipe.activation == "tanh"]))


def _standardized(features: np.ndarray, center: np.ndarray, scale: np.ndarray) -> np.ndarray:
    inputs = (np.ascontiguousarray(features, np.float32) - center) / scale
    return np.clip(inputs, -_INPUT_REACH, _INPUT_REACH, out=inputs)


def _train(inputs: np.ndarray, target: np.ndarray, recipe: Recipe, random: Any) -> Any:
    """Train in stages, lowering the learning rate and, for a robust loss, reweighting between them."""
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
        random_state=random,
        warm_start=True,
    )
    weight = None
    # One BLAS thread is faster at this size, and makes the result the same on any number of cores.
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.filterwarnings("error", "Training interrupted")  # scikit-learn swallows Ctrl-C
        for stage in range(_STAGES):
            rate = 1e-4 + 0.0099 * (1 + np.cos(np.pi * stage / (_STAGES - 1))) / 2
            try:
                regressor.set_params(learning_rate_init=rate).fit(inputs, target, sample_weight=weight)
            except UserWarning as warning:
                raise warning.__context__ or warning from None
            if recipe.robust:
                squared = (regressor.predict(inputs) - target) ** 2
                weight = 1 / (4 * np.median(squared) + squared + 1e-10)
                weight /= weight.mean()
    return regressor


@kernel
def _forward(inputs: np.ndarray, sizes: np.ndarray, parameters: np.ndarray, uses_tanh: bool) -> np.ndarray:
    outputs = np.empty((len(parameters), len(inputs)), np.float32)
    raw = np.zeros((len(sizes) * sizes.max() + 1) * _WIDTH, np.float32)
    skip = np.int64(-raw.ctypes.data % 64) // 4
    layers = raw[skip : skip + len(raw) - _WIDTH].reshape(len(sizes), -1)
    for start in range(0, len(inputs), _WIDTH):
        size = min(_WIDTH, len(inputs) - start)
        for i in range(size):
            for node in range(sizes[0]):
                layers[0, node * _WIDTH + i] = inputs[start + i, node]
        for network in range(len(parameters)):
            _propagate(parameters[network], sizes, layers, uses_tanh)
            for i in range(size):
                outputs[network, start + i] = layers[-1, i]
    return outputs


@helper
def _propagate(parameters: np.ndarray, sizes: np.ndarray, layers: np.ndarray, uses_tanh: bool) -> None:
    at = 0
    for layer in range(1, len(sizes)):
        below, above, sources = layers[layer - 1], layers[layer], sizes[layer - 1]
        for node in range(sizes[layer]):
            first = second = third = fourth = splat(parameters[at])
            for source in range(sources):
                weight = splat(parameters[np.uint64(at + 1 + source)])
                first = multiply_add(weight, load(below, source * _WIDTH), first)
                second = multiply_add(weight, load(below, source * _WIDTH + LANES), second)
                third = multiply_add(weight, load(below, source * _WIDTH + 2 * LANES), third)
                fourth = multiply_add(weight, load(below, source * _WIDTH + 3 * LANES), fourth)
            at += sources + 1
            for part, total in enumerate((first, second, third, fourth)):
                if layer < len(sizes) - 1:
                    total = _tanh(total) if uses_tanh else maximum(total, splat(0))
                store(above, node * _WIDTH + part * LANES, total)


@helper
def _tanh(x: object) -> object:
    """Lambert's continued fraction, cut after seven terms: within 1e-4 everywhere."""
    x = minimum(maximum(x, splat(-4.97)), splat(4.97))
    square = multiply(x, x)
    above, below = splat(1), splat(28)
    for upper, lower in ((378, 3150), (17325, 62370), (135135, 135135)):
        above, below = multiply_add(above, square, splat(upper)), multiply_add(below, square, splat(lower))
    return divide(multiply(x, above), below)
