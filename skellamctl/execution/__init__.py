"""Fits an estimator to an image and applies it, for arrays, files, Dask and clusters alike."""
