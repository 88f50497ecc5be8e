"""Placement algorithms, one to a file, with no I/O."""
