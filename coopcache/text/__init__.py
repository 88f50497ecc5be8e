"""Text from and to people: files, units and what commands print."""
