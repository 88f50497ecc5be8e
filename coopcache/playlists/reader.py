"""What a playlist of either format names, and in which order it is played."""

from collections.abc import Callable, Iterable, Iterator
from urllib.parse import urlsplit

from coopcache.playlists.allowance import Allowance
from coopcache.playlists.dash import dash_references
from coopcache.playlists.hls import hls_references
from coopcache.playlists.reference import BadPlaylist, Reference, Role
from coopcache.text.units import format_size


def is_playlist(target: str) -> bool:
    return target.partition("?")[0].lower().endswith((".m3u8", ".m3u", ".mpd"))


def references(
    data: bytes,
    url: str,
    allowance: Allowance,
    variables: dict[str, str] | None = None,
    is_ours: Callable[[str], bool] = lambda _: True,
) -> Iterator[Reference]:
    """Lazy, so that a caller can pause between names. Raises BadPlaylist.

    `variables` holds those of an HLS master playlist, and gains those defined here. Of DASH
    BaseURLs, which are alternatives, the first that `is_ours` is taken.
    """
    if len(data) > allowance.size:
        raise BadPlaylist(f"it is over {format_size(allowance.size)}, too large for a playlist")
    if urlsplit(url).path.lower().endswith(".mpd") or b"<MPD" in data[:1024]:
        found = dash_references(data, url, allowance, is_ours)
    else:
        found = hls_references(data, url, allowance, {} if variables is None else variables)
    try:
        for reference in found:
            allowance.count_name()
            allowance.charged(reference.url)
            yield reference
    except KeyError as error:
        raise BadPlaylist(f"it needs {error}, which it does not give") from None
    except (ValueError, ArithmeticError) as error:
        raise BadPlaylist(f"it has a bad number or duration: {str(error)[:200]}") from None


def successions(named: Iterable[Reference]) -> Iterator[tuple[Reference, Reference]]:
    """Each segment, with the one that is played after it."""
    last: dict[int, Reference] = {}
    for reference in named:
        if reference.role is Role.SEGMENT:
            if reference.track in last:
                yield last[reference.track], reference
            last[reference.track] = reference
