"""Compare the depths of the training set and the photometry, and copy training galaxies at the photometry's."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pzcatalog.observations import Observations
from pzcatalog.redshift.noise import Instrument, fit_noise, fluxes, known_errors, typical_errors

NOTABLE_GAP = 0.25  # magnitudes of depth
_MOST_COMPARED = 20_000  # rows of each table
_FEWEST_COMPARED = 30
_UNLIKE_ERRORS = 0.12  # the Kolmogorov-Smirnov distance, beyond chance, at which two tables' errors differ
_NOTABLE_SHARE = 0.02  # of the galaxies
_FAR_BEYOND = 1.2  # times the training set's largest errors
_MATCHED_BANDS = 4
_DONOR_REACH = 0.02  # the share of the photometry, on either side in brightness, that may lend a galaxy its errors


class DepthComparison(NamedTuple):
    """The photometry's depth against the training set's, with one value for each band."""

    gap: np.ndarray  # magnitudes by which the photometry is shallower; NaN if nothing shows it
    from_errors: np.ndarray  # whether errors gave the gap; non-detections give only its sign, as ±NOTABLE_GAP
    unlike_errors: np.ndarray  # whether the errors at one flux are distributed differently, in any way
    undetected: np.ndarray  # (bands, 2) shares of like galaxies, training first; NaN where they were not compared

    @property
    def shallower(self) -> np.ndarray:
        """In which bands the photometry is notably noisier."""
        return self.gap >= NOTABLE_GAP

    @property
    def deeper(self) -> np.ndarray:
        """In which bands the training set is notably noisier."""
        return self.gap <= -NOTABLE_GAP

    def describe(self, bands: Sequence[str]) -> str:
        """Say how the depths differ, or return an empty string if they do not."""
        sentences = []
        for word, chosen in (("shallower", self.shallower), ("deeper", self.deeper)):
            if chosen.any():
                gaps = ", ".join(self._gap_in_words(band, bands[band]) for band in np.flatnonzero(chosen).tolist())
                sentences.append(f"The photometry is {word} than the training set by {gaps}.")
        return " ".join(sentences)

    def _gap_in_words(self, band: int, name: str) -> str:
        if self.from_errors[band]:
            return f"{abs(self.gap[band]):.1f} mag in {name}"
        training, photometry = self.undetected[band]
        shares = f"{photometry:.0%} undetected, against {training:.0%} of like training galaxies"
        return f"an unknown amount in {name} ({shares})"


class Copies(NamedTuple):
    """Training galaxies as the survey would have seen them."""

    observations: Observations
    source: np.ndarray  # each one's training row


def compare_depths(training: Observations, photometry: Observations) -> DepthComparison:
    """Compare errors at equal flux or, in a band without errors, how often like galaxies go undetected.

    Only like galaxies are compared, so a training set that is merely brighter shows no gap.
    """
    training, photometry = _thinned(training), _thinned(photometry)
    bands = training.magnitudes.shape[1]
    gap, unlike, undetected = np.full(bands, np.nan), np.zeros(bands, bool), np.full((bands, 2), np.nan)
    noise, from_errors = fit_noise(photometry), np.zeros(bands, bool)
    training_flux, photometry_flux = fluxes(training), fluxes(photometry)
    training_excess = known_errors(training) / typical_errors(noise, training_flux)
    photometry_excess = known_errors(photometry) / typical_errors(noise, photometry_flux)
    for band in range(bands):
        ours, theirs = np.isfinite(training_excess[:, band]), np.isfinite(photometry_excess[:, band])
        if min(ours.sum(), theirs.sum()) >= _FEWEST_COMPARED:
            gap[band], unlike[band] = _compare_errors(
                training_flux[ours, band], training_excess[ours, band],
                photometry_flux[theirs, band], photometry_excess[theirs, band],
            )  # fmt: skip
        from_errors[band] = np.isfinite(gap[band])
        if not from_errors[band]:
            gap[band], undetected[band] = _compare_detections(training.magnitudes, photometry.magnitudes, band)
    return DepthComparison(gap, from_errors, unlike, undetected)


def _thinned(galaxies: Observations) -> Observations:
    if len(galaxies) <= _MOST_COMPARED:
        return galaxies
    return galaxies.take(np.sort(np.random.default_rng(0).choice(len(galaxies), _MOST_COMPARED, replace=False)))


def _compare_errors(
    training_flux: np.ndarray, training_excess: np.ndarray, flux: np.ndarray, excess: np.ndarray
) -> tuple[float, bool]:
    """Pair each photometric galaxy with a training galaxy of its flux. An excess is an error over the typical one."""
    order = np.argsort(training_flux, kind="stable")
    ranked, edge = training_flux[order], max(5, len(order) // 200)
    shared = (flux >= ranked[edge]) & (flux <= ranked[-edge - 1])
    if shared.sum() < _FEWEST_COMPARED:
        return np.nan, True
    first, last = (np.searchsorted(ranked, flux[shared], side) for side in ("left", "right"))
    partner = order[np.random.default_rng(0).integers(first - 2, last + 2).clip(0, len(order) - 1)]
    ours, theirs = np.sort(training_excess[partner]), np.sort(excess[shared])
    gap = 2.5 * np.log10(np.median(theirs) / np.median(ours))
    levels = np.concatenate([ours, theirs])
    distance = np.abs(np.searchsorted(ours, levels, "right") - np.searchsorted(theirs, levels, "right")).max()
    chance = np.sqrt((np.bincount(partner) ** 2).sum() + len(partner))
    unlike = distance > _UNLIKE_ERRORS * len(partner) + 1.5 * chance
    beyond = (theirs > _FAR_BEYOND * np.quantile(training_excess, 0.998)).mean()
    unlike |= beyond > _NOTABLE_SHARE + 5 / len(order)  # part of the survey is shallower than any of the spectra
    return (gap if unlike or abs(gap) < NOTABLE_GAP else np.nan), unlike


def _compare_detections(training: np.ndarray, photometry: np.ndarray, band: int) -> tuple[float, np.ndarray]:
    """Pair each training galaxy with the photometric galaxy most like it in the nearest other bands."""
    from scipy.spatial import KDTree

    unknown = np.nan, np.full(2, np.nan)
    if all(np.isposinf(table[:, band]).sum() <= _NOTABLE_SHARE * len(table) for table in (training, photometry)):
        return unknown
    seen = np.minimum(*(np.isfinite(table).sum(axis=0) / max(len(table), 1) for table in (training, photometry)))
    others = [
        other for other in np.argsort(np.abs(np.arange(len(seen)) - band), kind="stable")[1:] if seen[other] > 0.7
    ]
    others = others[:_MATCHED_BANDS]
    training, photometry = (
        table[np.isfinite(table[:, others]).all(axis=1) & ~np.isnan(table[:, band])] for table in (training, photometry)
    )
    if not others or min(len(training), len(photometry)) < _FEWEST_COMPARED:
        return unknown
    distance, partner = KDTree(photometry[:, others]).query(training[:, others])
    alike = distance <= 3 * np.median(distance)
    pairs = np.array([training[alike, band], photometry[partner[alike], band]])
    shares = np.isposinf(pairs).mean(axis=1)
    chance = np.sqrt(shares.sum() * (np.bincount(partner[alike]) ** 2).sum()) / alike.sum()
    if shares.max() < 2 * shares.min() or np.ptp(shares) < max(_NOTABLE_SHARE, 4 * chance):
        return 0.0, shares
    return NOTABLE_GAP * np.sign(shares[1] - shares[0]), shares


def noisy_copies(
    training: Observations,
    photometry: Observations,
    source: np.ndarray,
    seed: int | Sequence[int],
    comparison: DepthComparison | None = None,
) -> Copies:
    """Observe training galaxies again, each under the conditions of a photometric galaxy of its brightness.

    If the errors differ between the tables, a copy gets that galaxy's errors, and whatever noise it lacks to
    reach them. It carries them even if its own were larger, so that errors say nothing of its field. It is
    then detected or not by the photometry's rule. A copy also loses bands, until they are as often missing as in the
    photometry. Weights and features stay as they were.

    Parameters
    ----------
    training, photometry : Observations
        Some 20,000 rows of the photometry are enough.
    source : (copies,) int ndarray
        The training rows to copy, each as often as it is wanted.
    seed : int or sequence of int
    comparison : DepthComparison, optional
        Of these tables, if it is at hand.
    """
    rng, photometry = np.random.default_rng(seed), _thinned(photometry)
    changed = bands_to_match(compare_depths(training, photometry) if comparison is None else comparison, photometry)
    originals, donor = training.take(source), _donors(training, photometry, source, rng)
    magnitudes, flux, error = originals.magnitudes.copy(), fluxes(originals), known_errors(originals)
    if changed.any():
        noise = fit_noise(photometry)
        excess = np.nan_to_num(known_errors(photometry) / typical_errors(noise, fluxes(photometry)), nan=1)[donor]
        own = np.where(np.isnan(error), np.nan_to_num(typical_errors(fit_noise(_thinned(training)), flux)), error)
        noisy = Instrument.of(photometry, noise).measure(flux, own, excess, rng)
        for old, new in zip((magnitudes, flux, error), noisy.parts.values(), strict=True):
            old[:, changed] = new[:, changed]
    lost = np.isnan(photometry.magnitudes)[donor] & (rng.random((len(source), 1)) < _loss_rates(training, photometry))
    lost[(lost | np.isnan(magnitudes)).all(axis=1)] = False
    magnitudes[lost] = flux[lost] = error[lost] = np.nan
    measured = {"flux": flux, "flux_error": error} if training.flux is not None or changed.any() else {}
    return Copies(Observations(**originals.parts | {"magnitudes": magnitudes} | measured), source)


def bands_to_match(comparison: DepthComparison, photometry: Observations) -> np.ndarray:
    """Return in which bands `noisy_copies` gives new errors. That takes errors in the photometry."""
    has_errors = np.isfinite(known_errors(_thinned(photometry))).sum(axis=0) >= _FEWEST_COMPARED
    # If one band shows that the tables lie in different fields, the errors of any band could tell which.
    unlike = comparison.unlike_errors | (comparison.from_errors & comparison.unlike_errors.any())
    return has_errors & (unlike | comparison.shallower)


def _donors(
    training: Observations, photometry: Observations, source: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Choose for each copy a photometric galaxy of about its brightness."""
    detected = np.isfinite(photometry.magnitudes)
    usual = np.where(detected, photometry.magnitudes, 0).sum(axis=0) / detected.sum(axis=0).clip(min=1)

    def faintness(magnitudes: np.ndarray) -> np.ndarray:
        counted = np.isfinite(magnitudes) & detected.any(axis=0)
        return np.where(counted, magnitudes - usual, 0).sum(axis=1) / counted.sum(axis=1).clip(min=1)

    theirs = faintness(photometry.magnitudes)
    order, reach = np.argsort(theirs, kind="stable"), max(10, int(_DONOR_REACH * len(theirs)))
    rank = np.searchsorted(theirs[order], faintness(training.magnitudes))[source]
    return order[rng.integers(np.maximum(rank - reach, 0), np.minimum(rank + reach, len(order)))]


def _loss_rates(training: Observations, photometry: Observations) -> np.ndarray:
    """Return how often a copy must lose a band that its donor lacks, given that some lack it already."""
    ours, theirs = (np.isnan(table.magnitudes).mean(axis=0) for table in (training, photometry))
    return (theirs - ours) / np.maximum(theirs * (1 - ours), 1e-9)
