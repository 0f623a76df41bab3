"""Finds inputs, names outputs, and guards what a run may write."""
