"""Fit the guided estimator, and choose its settings by weighted cross-validation."""

from itertools import product, starmap

import numpy as np

from pzcatalog.errors import InputError
from pzcatalog.estimators.guided.votes import Guide, Placement, Tuning, count_votes, kernel_parameters, place
from pzcatalog.neighbors.index import TiledIndex
from pzcatalog.networks.network import Network
from pzcatalog.networks.regression import Recipe, train_networks
from pzcatalog.photoz.neural import network_inputs
from pzcatalog.redshift.folds import assign_folds, weighted_draw
from pzcatalog.redshift.grid import Grid
from pzcatalog.redshift.pofz import empty_estimates
from pzcatalog.redshift.scores import cde_losses, pit_values, uniformity_gaps

FEWEST_GALAXIES = 100
_FOLDS = 6
_MOST_ROWS = 100_000  # that train the networks and vote; more, crowded where few galaxies lie, only slow the search
_TUNING_ROWS = 12_000
_MAX_TAIL_SKEW = 0.35  # more would trade the PIT for the mean
_TAIL_WIDENING, _MIN_PEAK_MEMBERS = 0.2, 3  # for each unit of u; and how many votes nearby make a peak
_NEIGHBORS, _BANDWIDTHS, _WIDTH_SCALES = (30, 60, 100), (0.5, 0.8, 1.1, 1.5), np.linspace(0.7, 1.3, 13)


def fit_guide(
    magnitudes: np.ndarray, redshift: np.ndarray, weight: np.ndarray, groups: np.ndarray, reference: int, seed: int
) -> Guide:
    """Fit networks and settings to a training set, whose `weight` matches it to the photometric sample."""
    if (galaxies := len(np.unique(groups))) < FEWEST_GALAXIES:
        raise InputError(
            f"The guided estimator needs {FEWEST_GALAXIES} distinct training galaxies, and there are {galaxies}. "
            "Use --estimator weights."
        )
    features, target = network_inputs(magnitudes, reference), np.log1p(redshift)
    fold, rows = assign_folds(groups, _FOLDS, seed), _rows_to_learn(weight, seed)
    center = train_networks(
        features, target, [rows[fold[rows] != f] for f in range(_FOLDS)], _recipe(groups[rows]), seed
    )
    each = center.predict_each(features)
    ensemble, out_of_fold = each.mean(axis=0), each[fold, np.arange(len(fold))]
    # The whole ensemble fits a training galaxy better than a new one, and the one network that left it out
    # fits it worse. Residuals are measured from between the two: nearer the second if the set is small.
    out_of_fold_share = np.float32(np.clip(0.55 * (10_000 / galaxies) ** 0.3, 0.5, 1))
    blended_prediction = ensemble + out_of_fold_share * (out_of_fold - ensemble)
    spread = _fit_spread(np.column_stack([features, blended_prediction]), np.abs(target - out_of_fold), rows, seed)
    placed = place(center, spread, features, blended_prediction)
    residual = ((redshift - placed.redshift) / placed.error).astype(np.float32)
    width = _vote_widths(placed, residual, redshift, fold, rows)
    return Guide(
        center,
        spread,
        blended_prediction,
        residual,
        width,
        _tune(placed, residual, width, redshift, weight, fold, seed),
    )


def _rows_to_learn(weight: np.ndarray, seed: int) -> np.ndarray:
    """Of a large training set, favour the galaxies that resemble the photometric sample."""
    if len(weight) <= _MOST_ROWS:
        return np.arange(len(weight))
    chance = np.sqrt(weight) + (0.05 * np.sqrt(weight).mean() or 1.0)
    return np.sort(np.random.default_rng(seed).choice(len(weight), _MOST_ROWS, replace=False, p=chance / chance.sum()))


def _recipe(groups: np.ndarray) -> Recipe:
    """Fewer galaxies get shorter training and a firmer penalty."""
    galaxies = len(np.unique(groups))
    steps = int(np.clip(80 * np.sqrt(galaxies), 500, 20_000) * min(1, galaxies / 4000) ** 0.5)
    return Recipe((48,) * 4, "relu", steps, penalty=2e-3 * 10_000 / galaxies, robust=True)


def _fit_spread(inputs: np.ndarray, miss: np.ndarray, rows: np.ndarray, seed: int) -> Network:
    target = np.log(miss + 0.3 * np.median(miss) + 1e-5)  # the floor keeps lucky hits from dominating the logarithm
    recipe = Recipe(
        (24, 24),
        "relu",
        int(np.clip(len(rows) // 4, 100, 8_000)),
        penalty=0.05 * max(1, 10_000 / len(rows)),
        robust=True,
    )
    return train_networks(inputs, target, [rows] * 3, recipe, seed)


def _nearest_in_other_folds(points: np.ndarray, rows: np.ndarray, fold: np.ndarray, voters: np.ndarray) -> np.ndarray:
    most = min(max(_NEIGHBORS), len(voters) - int(np.bincount(fold[voters]).max()))
    nearest = np.empty((len(rows), most), np.int32)
    for f in range(_FOLDS):
        others, held = voters[fold[voters] != f], fold[rows] == f
        nearest[held] = others[TiledIndex(points[others]).nearest(points[rows[held]], most)]
    return nearest


def _vote_widths(
    placed: Placement, residual: np.ndarray, redshift: np.ndarray, fold: np.ndarray, voters: np.ndarray
) -> np.ndarray:
    """Spread the lonely votes of the tails, but not those that others near them make into a second peak."""
    widening, far = _TAIL_WIDENING * np.abs(residual), voters[np.abs(residual[voters]) > 4]
    gaps = np.abs(redshift[_nearest_in_other_folds(placed.points, far, fold, voters)] - redshift[far, None])
    widening[far] = np.minimum(widening[far], np.sort(gaps, axis=1)[:, _MIN_PEAK_MEMBERS] / placed.error[far])
    return np.where(np.isin(np.arange(len(fold)), voters), 1 + widening, 0)


def _tune(
    placed: Placement,
    residual: np.ndarray,
    width: np.ndarray,
    redshift: np.ndarray,
    weight: np.ndarray,
    fold: np.ndarray,
    seed: int,
) -> np.ndarray:
    """Choose the neighbours and bandwidth by CDE loss, the width by the PIT, and the skew by the mean."""
    rows, row_weight = weighted_draw(weight, _TUNING_ROWS, seed)
    nearest = _nearest_in_other_folds(placed.points, rows, fold, np.flatnonzero(width))
    top = float(np.quantile(redshift, 0.999)) + 0.1
    grid, truth = Grid(0, top, int(np.clip(top / 0.005, 100, 500))), redshift[rows]

    def pofz(tuning: Tuning) -> np.ndarray:
        out, chosen = empty_estimates(len(rows), grid), np.ascontiguousarray(nearest[:, : int(tuning.neighbors)])
        count_votes(
            kernel_parameters(redshift, residual, width, tuning), chosen, placed.redshift[rows], placed.error[rows],
            np.arange(len(rows)), np.ones(grid.size), float(grid.first), grid.dz, out,
        )  # fmt: skip
        return out.pofz

    def loss(tuning: Tuning) -> float:
        return cde_losses(pofz(tuning), grid, truth) @ row_weight

    def miscalibration(tuning: Tuning) -> float:
        return (uniformity_gaps(pit_values(pofz(tuning), grid, truth), row_weight) ** 2).mean()

    def bias(tuning: Tuning) -> float:
        kernels = kernel_parameters(redshift, residual, width, tuning)[nearest[:, : int(tuning.neighbors)]]
        offset, per_redshift, per_error, _ = kernels.mean(axis=1).T
        return (offset + per_redshift * placed.redshift[rows] + per_error * placed.error[rows] - truth) @ row_weight

    depths = sorted({min(k, nearest.shape[1]) for k in _NEIGHBORS})
    best = min(starmap(Tuning, product(depths, _BANDWIDTHS)), key=loss)
    best = min((best._replace(width_scale=width_scale) for width_scale in _WIDTH_SCALES), key=miscalibration)
    slope = bias(best._replace(tail_skew=1)) - bias(best)
    return np.array(best._replace(tail_skew=np.clip(-bias(best) / (slope or np.inf), -_MAX_TAIL_SKEW, _MAX_TAIL_SKEW)))
