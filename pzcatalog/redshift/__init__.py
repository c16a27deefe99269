"""The method on arrays: grid, weights, p(z) and N(z). No files and no Dask."""
