"""`coopcache bench links`: time and bytes over slow and distant links."""
