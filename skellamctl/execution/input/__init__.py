"""Takes an image and what is known of it, by windows, and turns it into photons."""
