"""Threads, memory, compilation and tiles."""
