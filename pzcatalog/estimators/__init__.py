"""The ways to turn a training set into p(z). `protocol` says what each must offer."""
