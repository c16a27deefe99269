"""Estimators built on the method: networks, errors, deconvolution, the guided p(z) and scores."""
