"""The mapping server (MSCR): who probably has a chunk."""
