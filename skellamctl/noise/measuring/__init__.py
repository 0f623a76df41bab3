"""Measures noise: local statistics, a small network that reads them, and one robust fit."""
