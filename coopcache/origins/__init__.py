"""How an origin is asked, by edges and by commands alike. Nothing here opens a connection."""
