"""The guided estimator."""
