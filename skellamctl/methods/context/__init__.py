"""The method `context`, which needs no training."""
