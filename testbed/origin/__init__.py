"""A test origin that counts what it sends."""
