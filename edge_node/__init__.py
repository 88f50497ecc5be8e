"""The edge: a caching reverse proxy that borrows from its peers."""
