"""Dask workers, on this machine or on others."""
