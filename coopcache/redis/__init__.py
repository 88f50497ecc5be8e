"""Redis: its URL, the client, and the embedded server."""
