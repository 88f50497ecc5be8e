"""What an edge keeps: one policy to a file."""
