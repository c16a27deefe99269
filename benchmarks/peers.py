"""Other tools, run if they are installed: pip install pykdtree pz-rail-sklearn pz-rail-flexzboost pz-rail-gpz-v1."""

import contextlib
import importlib
import io
import tempfile
from collections.abc import Iterator

import numpy as np

from benchmarks.common import cpu_timed, timed

RAIL_ESTIMATORS = {
    "RAIL kNN": ("k_nearneigh", "KNearNeighInformer", "KNearNeighEstimator"),
    "FlexZBoost": ("flexzboost", "FlexZBoostInformer", "FlexZBoostEstimator"),
    "GPz": ("gpz", "GPzInformer", "GPzEstimator"),
}


def time_searches(
    training: np.ndarray, redshift: np.ndarray, photometry: np.ndarray, k: int
) -> Iterator[tuple[str, float | None]]:
    """Yield each peer's seconds for one galaxy, on a sample. The trees only search; RAIL also makes p(z)."""
    sample = photometry[:30_000]
    for name, module in (
        ("pykdtree, search alone", "pykdtree.kdtree"),
        ("scikit-learn KDTree, search alone", "sklearn.neighbors"),
    ):
        try:
            tree = importlib.import_module(module).KDTree(training)
        except ImportError:
            yield name, None
        else:
            yield name, timed(tree.query, sample, k)[0] / len(sample)
    # Its tuning does not change the cost of an estimate, so it is given one choice: the same k.
    fixed = {"nneigh_min": k, "nneigh_max": k, "ngrid_sigma": 1, "train_frac": 0.999}
    sample = sample[:3000]  # it holds k curves on the grid for every galaxy at once
    found = run_rail("RAIL kNN", "ugriz", training, redshift, sample, np.linspace(0.03, 1.47, 100), **fixed)
    yield "RAIL KNearNeighEstimator", found and found[1] / len(sample)


def run_rail(
    name: str,
    bands: str,
    training: np.ndarray,
    redshift: np.ndarray,
    photometry: np.ndarray,
    grid: np.ndarray,
    **tuning: float,
) -> tuple[np.ndarray, float] | None:
    """Return a RAIL estimator's p(z) on the grid and its seconds of estimation, or None if it is not installed."""
    module, informer, estimator = RAIL_ESTIMATORS[name]
    try:
        algorithms = importlib.import_module(f"rail.estimation.algos.{module}")
    except ImportError:
        return None
    errors = [f"error_{band}" for band in bands]
    shared = {"bands": list(bands), "ref_band": "r", "mag_limits": dict.fromkeys(bands, 30.0), "hdf5_groupname": ""}
    shared |= {"zmin": grid[0], "zmax": grid[-1], "nzbins": len(grid), "chunk_size": len(photometry)}
    shared |= {"err_bands": errors} if name != "RAIL kNN" else {}
    shared |= {"replace_error_vals": [0.1] * len(bands)} if name == "GPz" else {}

    def table(magnitudes: np.ndarray) -> dict[str, np.ndarray]:
        # GPz needs errors that vary, so it gets those of sky noise. They tell it nothing that the magnitudes do not.
        noise = 0.2 * 10 ** (0.4 * (magnitudes - training.max(axis=0))) if name == "GPz" else 0 * magnitudes
        return dict(zip([*bands, *errors], np.hstack([magnitudes, 0.01 + noise]).T.astype(float), strict=True))

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()):
        inform = getattr(algorithms, informer).make_stage(name="inform", model="model.pkl", **shared, **tuning)
        model = inform.inform(table(training) | {"redshift": redshift})
        stage = getattr(algorithms, estimator).make_stage(name="estimate", model=model, **shared)
        seconds, result = cpu_timed(stage.estimate, table(photometry))
        return np.nan_to_num((result.data or result.read()).pdf(grid)), seconds
