"""Channels and colours: each borrows edges from the others, where they agree."""
