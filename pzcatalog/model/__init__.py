"""A fitted model: a training set, its weights and an estimator. Fitting, validating and storing it."""
