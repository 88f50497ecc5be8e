"""The same viewers against coopcache, nginx and no cache, for `bench offload` and `demo`."""
