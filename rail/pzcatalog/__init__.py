"""Makes pzcatalog's stages known to RAIL, which imports every package in its namespace."""

from pzcatalog import __version__
from rail.estimation.algos.pzcatalog import PzCatalogEstimator, PzCatalogInformer, PzCatalogSummarizer

__all__ = ["PzCatalogEstimator", "PzCatalogInformer", "PzCatalogSummarizer", "__version__"]
