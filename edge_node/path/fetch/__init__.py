"""Brings runs of bytes into shared chunk buffers, and from there to the store."""
