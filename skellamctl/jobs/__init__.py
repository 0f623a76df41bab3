"""Jobs on files: finding inputs, naming outputs and sharing out the work."""
