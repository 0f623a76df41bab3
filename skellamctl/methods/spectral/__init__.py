"""Spectral cubes: the total of each pixel, and then how it splits among the channels."""
