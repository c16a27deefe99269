"""The build as Dask stages: cluster, partition, count, estimate, resume and release."""
