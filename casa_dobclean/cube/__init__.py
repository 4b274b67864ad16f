"""Cubes in blocks of channels, in this process or on Dask workers."""
