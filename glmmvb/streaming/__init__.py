"""Fits of data that does not fit in memory: from files, or on a Dask cluster."""
