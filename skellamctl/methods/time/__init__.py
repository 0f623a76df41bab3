"""Sharing photons along time and depth."""
