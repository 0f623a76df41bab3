"""The napari plug-in. It denoises through the public functions."""
