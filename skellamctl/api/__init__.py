"""The public functions on arrays: they check their arguments and call the engine."""
