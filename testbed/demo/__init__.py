"""`coopcache demo`: a whole cluster on this machine, from one command."""

from testbed.demo.command import demo

__all__ = ["demo"]
