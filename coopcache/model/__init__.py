"""The values that the daemons share: demand, plans, locations and the tree of edges."""
