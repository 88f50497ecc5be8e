"""The edge's links to the controller and the mapping servers."""
