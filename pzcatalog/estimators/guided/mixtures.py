"""Mixtures of Gaussians in log(1 + z), and the kernel that integrates them over a grid's cells."""

from typing import NamedTuple

import numpy as np

from pzcatalog.neighbors.jit import helper, kernel
from pzcatalog.neighbors.lanes import (
    LANES,
    divide,
    load,
    maximum,
    minimum,
    multiply,
    multiply_add,
    splat,
    store,
    subtract,
)
from pzcatalog.redshift.grid import Grid
from pzcatalog.redshift.pofz import Estimates, store_density

_LOG_WIDTH_RANGE = (-9.0, 1.0)
_MEAN_RANGE = (-0.5, 4.0)  # should a network extrapolate wildly
_NEGLIGIBLE_SHARE = 1e-4
_REACH = 4.5  # standard deviations, beyond which a Gaussian is cut off
_ERFC_TERMS = (0.0000053830, 0.0000488906, 0.0000380036, 0.0032776263, 0.0211410061, 0.0498673470, 1.0)


class Mixtures(NamedTuple):
    """Each galaxy's Gaussians in log(1 + z), as float32 (n, Gaussians) arrays. A row's shares sum to 1."""

    share: np.ndarray
    mean: np.ndarray
    width: np.ndarray

    @classmethod
    def from_outputs(cls, outputs: np.ndarray) -> "Mixtures":
        """Pool what an ensemble of mixture density networks gives, each network counting equally."""
        networks, size, count = len(outputs), outputs.shape[1], outputs.shape[2] // 3
        share, mean, width = np.empty((3, size, networks * count), np.float32)
        _gather(outputs, share, mean, width)
        _normalize(np.exp(share, out=share), count)
        return cls(share, mean, np.exp(width, out=width))

    def tabulate(self, grid: Grid, factor: np.ndarray | None, out: Estimates) -> None:
        """Fill `out` with p(z). `factor` multiplies each before it is normalised."""
        # What would lie below z = 0 goes to the cell that holds 0.
        edges = np.where(grid.edges > 0, np.log1p(grid.edges.clip(min=0)), -1e3).astype(np.float32)
        _integrate(*self, edges, np.ones(grid.size) if factor is None else factor, float(grid.first), grid.dz, out)


@kernel
def _gather(outputs: np.ndarray, logit: np.ndarray, mean: np.ndarray, log_width: np.ndarray) -> None:
    count = outputs.shape[2] // 3
    for network in range(len(outputs)):
        for i in range(outputs.shape[1]):
            top = outputs[network, i, 0]
            for j in range(count):
                top = max(top, outputs[network, i, j])
            for j in range(count):
                at = network * count + j
                logit[i, at] = max(outputs[network, i, j] - top, -30)
                mean[i, at] = min(max(outputs[network, i, count + j], _MEAN_RANGE[0]), _MEAN_RANGE[1])
                log_width[i, at] = min(
                    max(outputs[network, i, 2 * count + j], _LOG_WIDTH_RANGE[0]), _LOG_WIDTH_RANGE[1]
                )


@kernel
def _normalize(share: np.ndarray, count: int) -> None:
    for i in range(len(share)):
        for first in range(0, share.shape[1], count):
            total = np.float32(0)
            for at in range(first, first + count):
                total += share[i, at]
            scale = np.float32(count / share.shape[1]) / total
            for at in range(first, first + count):
                share[i, at] *= scale


@kernel
def _integrate(
    share: np.ndarray,
    mean: np.ndarray,
    width: np.ndarray,
    cell_edges: np.ndarray,
    factor: np.ndarray,
    first: float,
    dz: float,
    out: Estimates,
) -> None:
    size = len(factor)
    edges = np.full((size // LANES + 1) * LANES, cell_edges[-1], np.float32)
    for edge in range(size):
        edges[edge] = cell_edges[edge]
    below, shares, cumulative = np.empty(len(edges), np.float32), np.empty(size), np.empty(size)
    for i in range(len(share)):
        below[:], total = 0, 0.0
        for j in range(share.shape[1]):
            if share[i, j] < _NEGLIGIBLE_SHARE:
                continue
            total += share[i, j]
            amount, center, slope = splat(share[i, j]), splat(mean[i, j]), splat(np.float32(1) / width[i, j])
            for at in range(0, len(edges), LANES):
                probability = _normal_cdf(multiply(subtract(load(edges, at), center), slope))
                store(below, at, multiply_add(amount, probability, load(below, at)))
        for cell in range(size):
            shares[cell] = max(below[cell + 1] - below[cell], 0) * factor[cell]
        store_density(shares, cumulative, total, total - (below[size] - below[0]), first, dz, i, out)


@helper
def _normal_cdf(x: object) -> object:
    """Abramowitz & Stegun's 26.2.19."""
    distance = minimum(maximum(x, subtract(splat(0), x)), splat(_REACH))
    power = splat(0)
    for term in _ERFC_TERMS:
        power = multiply_add(power, distance, splat(term))
    for _ in range(4):
        power = multiply(power, power)
    sign = minimum(maximum(multiply(x, splat(1e20)), splat(-1)), splat(1))
    return multiply_add(sign, subtract(splat(0.5), divide(splat(0.5), power)), splat(0.5))
