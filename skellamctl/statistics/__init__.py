"""What the counts prove: the Skellam check, significance, and sums over regions."""
