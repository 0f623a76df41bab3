"""What each command does with files."""
