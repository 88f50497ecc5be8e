"""Where each run of the wanted bytes comes from. No I/O: the simulator runs this too."""
