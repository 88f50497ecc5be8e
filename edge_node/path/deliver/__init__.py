"""Sends the bytes in order, to a viewer or to another edge."""
