"""N(z) with errors, for a photometric sample and its tomographic bins."""
