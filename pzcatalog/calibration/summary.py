"""From a tally to each sample's mean redshift and N(z), with their errors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pzcatalog.calibration.fields import Structure
from pzcatalog.calibration.fitting import Calibration
from pzcatalog.calibration.matching import Tally
from pzcatalog.calibration.placing import FOLDS
from pzcatalog.calibration.shapes import Shape

_UNSEEN_OUTLIERS = 4.0  # galaxies of typical weight, at a random redshift
_DRAWS_AT_ONCE = 8


class Distributions(NamedTuple):
    """The N(z) of some samples. Each array has a row for each sample.

    Attributes
    ----------
    names : list of str
    edges : (cells + 1,) ndarray
        Of the redshift cells.
    galaxies, weight : ndarray
        How many photometric galaxies there are, and their summed weight.
    nz : (samples, cells) ndarray
        Densities that integrate to one.
    off_grid : ndarray
        The share of N(z) outside the edges, which counts in `mean` but not in `nz`.
    mean : ndarray
        The mean redshift.
    covariance : (samples, samples) ndarray
        Of the means, from every source.
    realizations : (samples, draws, cells) ndarray
        Draws of N(z). Those with one number belong together.
    uncovered : ndarray
        The share of the weight that has no spectra like it, before any is left out.
    budget : dict of ndarray
        The error of the mean from each source. They add in quadrature.
    shifts : dict of ndarray
        How far the mean moves if a share of the training redshifts are "wrong", or "missing" at high redshift.
    """

    names: list[str]
    edges: np.ndarray
    galaxies: np.ndarray
    weight: np.ndarray
    nz: np.ndarray
    off_grid: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    realizations: np.ndarray
    uncovered: np.ndarray
    budget: dict[str, np.ndarray]
    shifts: dict[str, np.ndarray]

    @property
    def mean_error(self) -> np.ndarray:
        """The whole error of each mean."""
        return np.sqrt(self.covariance.diagonal())

    @property
    def nz_error(self) -> np.ndarray:
        """The standard deviation of the realisations in each cell, or NaN if there are none."""
        return self.realizations.std(axis=1, ddof=1) if self.realizations.size else np.full(self.nz.shape, np.nan)

    @property
    def nz_covariance(self) -> np.ndarray:
        """The covariance of `nz.ravel()`, within samples and between them."""
        return np.cov(self.realizations.transpose(0, 2, 1).reshape(self.nz.size, -1))

    def take(self, samples: Sequence[int]) -> "Distributions":
        """Return some of the samples."""
        rows, special = np.array(samples, int), ("names", "edges", "covariance", "budget", "shifts")
        return self._replace(
            names=[self.names[row] for row in rows],
            covariance=self.covariance[np.ix_(rows, rows)],
            budget={source: errors[rows] for source, errors in self.budget.items()},
            shifts={fault: shifts[rows] for fault, shifts in self.shifts.items()},
            **{name: values[rows] for name, values in self._asdict().items() if name not in special},
        )

    def followed_by(self, other: "Distributions") -> "Distributions":
        """Return these samples and then others, with no covariance between the two sets."""
        from scipy.linalg import block_diag

        special = ("names", "edges", "covariance", "budget", "shifts")
        return self._replace(
            names=self.names + other.names,
            covariance=block_diag(self.covariance, other.covariance),
            budget={source: np.append(errors, other.budget[source]) for source, errors in self.budget.items()},
            shifts={fault: np.append(shifts, other.shifts[fault]) for fault, shifts in self.shifts.items()},
            **{
                name: np.concatenate([values, getattr(other, name)])
                for name, values in self._asdict().items()
                if name not in special
            },
        )


class Uncertainty(NamedTuple):
    """What the errors are made from. The arrays go with `Calibration.rows`."""

    group: np.ndarray  # rows that share a label are drawn together
    structure: Structure
    draws: int
    failure_rate: float  # the share of faulty redshifts whose effect is shown
    seed: int


def summarize(
    calibration: Calibration, tally: Tally, names: Sequence[str], edges: np.ndarray, uncertainty: Uncertainty
) -> Distributions:
    """Return the N(z) of every sample that has weight, and training galaxies to match."""
    measured: list[int] = np.flatnonzero(tally.by_row[..., 0].any(axis=1)).tolist()
    tally = Tally._make(each[measured] for each in tally)
    matched = tally.by_row[..., 0]
    residual, shift = (tally.by_row[..., part] / np.where(matched, matched, 1) for part in (1, 2))
    share = matched * calibration.completeness
    share /= share.sum(axis=1, keepdims=True)
    correction = (share * residual).sum(axis=1)
    mean = tally.z_phot / tally.weight + correction

    # How far each mean moves if a training row, a galaxy, or a slab of a field counts once more.
    influence = share * (residual - correction[:, None])
    group = np.unique(uncertainty.group, return_inverse=True)[1]
    slab, slab_variance = uncertainty.structure.slab, uncertainty.structure.variance
    by_group = _summed(influence, group, group.max() + 1) * np.sqrt(1 + 1 / max(group.max(), 1))
    # The slabs' own densities are already in their sums, which the divisor takes out.
    by_slab = _summed(influence, slab, len(slab_variance)) / np.sqrt(1 + slab_variance)
    distance = calibration.redshift - mean[:, None]
    variances = {
        "photometry": tally.scatter / tally.weight**2,
        "networks": FOLDS * ((tally.disagreement / tally.weight[:, None]) ** 2).sum(axis=1),
        "unseen_outliers": _unseen_outliers(share, distance),
    }
    own_variance = sum(variances.values(), np.zeros(len(mean)))
    covariances = {"spectra": by_group @ by_group.T, "sample_variance": by_slab * slab_variance @ by_slab.T}
    covariance = sum(covariances.values(), np.diag(own_variance))
    variances = {source: each.diagonal() for source, each in covariances.items()} | variances

    lent = (calibration.redshift + shift).clip(min=min(calibration.redshift.min(), 0))
    shapes = [Shape(*each, edges) for each in zip(matched, share, calibration.redshift - residual, lent, strict=True)]
    once = np.ones((len(group), 1))
    masses = np.zeros((len(mean), 1 + uncertainty.draws, len(edges) + 1))
    offsets = np.zeros((len(mean), uncertainty.draws))
    rng = np.random.default_rng([uncertainty.seed, 3])
    for draws in np.array_split(np.arange(uncertainty.draws), uncertainty.draws // _DRAWS_AT_ONCE + 1):
        counts = rng.standard_exponential((by_group.shape[1], len(draws)))  # the Bayesian bootstrap
        width = np.sqrt(np.log1p(slab_variance))[:, None]
        density = np.exp(width * rng.standard_normal((len(width), len(draws))) - width**2 / 2)
        offsets[:, draws] = by_group @ (counts - 1) + by_slab @ (density - 1)
        counts = counts[group] * density[slab]
        for sample, shape in enumerate(shapes if len(draws) else ()):
            masses[sample, 1 + draws] = shape.masses(counts)
    offsets += np.sqrt(own_variance)[:, None] * rng.standard_normal(offsets.shape)
    means = mean[:, None] + np.column_stack(
        [np.zeros(len(mean)), _with_spread(offsets, np.sqrt(covariance.diagonal()))]
    )
    for sample, shape in enumerate(shapes):
        masses[sample, :1] = shape.masses(once)
        masses[sample, 1:] = _counted(rng, masses[sample, 1:], tally.weight[sample] ** 2 / tally.squared_weight[sample])
        masses[sample] = shape.tilted(masses[sample], means[sample])
    on_grid = masses[..., 1:-1].sum(axis=2, keepdims=True)
    densities = masses[..., 1:-1] / np.where(on_grid, on_grid, 1) / np.diff(edges)

    shifts = {
        "wrong": uncertainty.failure_rate * distance.mean(axis=1),
        "missing": _shifts_without_highest(share, residual, calibration.redshift, uncertainty.failure_rate)
        - correction,
    }
    return Distributions(
        [names[sample] for sample in measured], edges, tally.galaxies.astype(np.int64), tally.weight, densities[:, 0],
        masses[:, 0, 0] + masses[:, 0, -1], mean, covariance, densities[:, 1:],
        tally.uncovered / (tally.weight + tally.dropped),
        {source: np.sqrt(variance) for source, variance in variances.items()}, shifts,
    )  # fmt: skip


def _summed(values: np.ndarray, label: np.ndarray, labels: int) -> np.ndarray:
    """Sum the columns that share a label."""
    return values @ csr_array((np.ones(len(label)), (np.arange(len(label)), label)), (len(label), labels))


def _unseen_outliers(share: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Return the variance from outliers so rare that the spectra hold none. It falls as 1 / N², not 1 / N."""
    typical_squared_share = (share**4).sum(axis=1) / (share**2).sum(axis=1)
    return _UNSEEN_OUTLIERS * typical_squared_share * (share * distance**2).sum(axis=1)


def _with_spread(offsets: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Centre and scale each row of draws, so that their number adds no noise to the error."""
    if offsets.shape[1] < 2:
        return offsets
    offsets = offsets - offsets.mean(axis=1, keepdims=True)
    return offsets * (spread / offsets.std(axis=1, ddof=1).clip(min=1e-300))[:, None]


def _counted(rng: np.random.Generator, masses: np.ndarray, galaxies: float) -> np.ndarray:
    """Add the noise of a finite photometric sample."""
    return rng.standard_gamma(masses * galaxies) / galaxies + 1e-6 * masses


def _shifts_without_highest(share: np.ndarray, residual: np.ndarray, redshift: np.ndarray, lost: float) -> np.ndarray:
    """Return each sample's mean residual once the share `lost` of its matches, the most distant, are gone."""
    order = np.argsort(redshift, kind="stable")
    left = np.diff(np.minimum(share[:, order].cumsum(axis=1), 1 - lost), prepend=0)
    return (left * residual[:, order]).sum(axis=1) / (1 - lost)
