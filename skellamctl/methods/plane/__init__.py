"""What our own methods share in estimating a plane."""
