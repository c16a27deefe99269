"""Whole analyses, from tables to files and figures. None needs Dask."""
