"""The controller: popularity in, placement plans out."""
