"""auto, context and learned, with their stages. These improve from release to release."""
