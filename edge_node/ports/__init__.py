"""What the viewer, peer and admin ports do with a request."""
