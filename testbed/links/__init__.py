"""Distant, thin and changing links between the parts of a cluster on one machine."""

from testbed.links.link import LINK_SETS, LOOPBACK, Link, LinkSet

__all__ = ["LINK_SETS", "LOOPBACK", "Link", "LinkSet"]
