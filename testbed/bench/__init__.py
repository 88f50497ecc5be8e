"""Benchmarks, one to a subcommand of `coopcache bench`."""
