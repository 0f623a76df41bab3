"""A result's error, and the figures and pictures that a report shows of it."""
