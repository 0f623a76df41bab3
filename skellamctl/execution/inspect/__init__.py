"""Finds the detector's model and flaws, before any method is fitted."""
