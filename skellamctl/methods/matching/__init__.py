"""Block matching: patches that look alike are filtered together."""
