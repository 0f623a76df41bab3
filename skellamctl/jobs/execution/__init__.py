"""Runs jobs: here, in processes or on a cluster."""
