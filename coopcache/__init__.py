"""What every coopcache daemon and tool shares."""
