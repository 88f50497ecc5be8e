"""Reads HLS playlists and DASH manifests. No I/O; the input is untrusted.

No library does this. m3u8 6.0 ignores EXT-X-DEFINE, and collapses `//` in paths. mpegdash 0.4
expands no templates, drops S@n and S@k, and expands XML entities. Neither bounds its work.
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
