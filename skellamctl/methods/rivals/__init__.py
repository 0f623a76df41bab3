"""The methods that the paper compares with. Their numbers never change."""
