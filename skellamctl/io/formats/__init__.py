"""A module per format family, each with `read` and, if it can be written, `write`."""
