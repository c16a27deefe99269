"""Dask alone: connecting, batch jobs, running tasks, broadcasting and progress. It knows no galaxy."""
