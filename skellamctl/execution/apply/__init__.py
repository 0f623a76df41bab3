"""Runs a plan over an image: in tiles, within the memory allowed, here or on Dask."""
