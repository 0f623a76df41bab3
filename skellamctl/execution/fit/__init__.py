"""Fits a method to a sample, along the axes that pay, and gives a plan."""
