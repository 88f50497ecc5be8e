"""Reads HLS playlists and DASH manifests. No I/O; the input is untrusted.

The m3u8 package has no EXT-X-DEFINE. mpegdash expands no templates, drops S@n and S@k, and parses
with minidom, which expands entities. Neither bounds its work.
"""

from coopcache.playlists.allowance import Allowance
from coopcache.playlists.reader import is_playlist, references, successions
from coopcache.playlists.reference import BadPlaylist, Reference, Role, resolve

__all__ = [
    "Allowance",
    "BadPlaylist",
    "Reference",
    "Role",
    "is_playlist",
    "references",
    "resolve",
    "successions",
]
