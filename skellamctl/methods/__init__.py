"""Intensity estimators, one family to a file. ``registry`` lists them."""
