"""HTTP itself: the server, fields, ranges and freshness."""
