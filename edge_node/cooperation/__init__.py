"""The edge's decisions. They do no I/O, so the simulator runs them too."""
