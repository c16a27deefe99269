"""Where each estimator and each output format is defined. A module is imported when it is first used."""

import importlib
from typing import Any

from pzcatalog.errors import InputError

ESTIMATORS = {
    "weights": "pzcatalog.estimators.weights:WeightsEstimator",
    "guided": "pzcatalog.estimators.guided.estimator:GuidedEstimator",
}

# A catalog is read from the first of these that it has.
FORMATS = {
    "parquet": "pzcatalog.catalog.formats.parquet:FORMAT",
    "fits": "pzcatalog.catalog.formats.fits:FORMAT",
    "qp": "pzcatalog.catalog.formats.qp:FORMAT",
    "dat": "pzcatalog.catalog.formats.dat:FORMAT",
    "hats": "pzcatalog.catalog.formats.hats:FORMAT",
    "qp-ordered": "pzcatalog.catalog.formats.qp_ordered:FORMAT",
    "quantiles": "pzcatalog.catalog.formats.quantiles:FORMAT",
    "dr7": "pzcatalog.catalog.formats.dr7:FORMAT",
}


def look_up(registry: dict[str, str], name: str) -> Any:
    """Import what is registered under a name."""
    if name not in registry:
        raise InputError(f"This pzcatalog knows {', '.join(registry)}, but not {name!r}. Upgrade pzcatalog.")
    module, _, attribute = registry[name].partition(":")
    return getattr(importlib.import_module(module), attribute)
