"""Bounds the work spent on playlists: a few bytes of template can stand for billions of names."""

from coopcache.playlists.reference import BadPlaylist

_CHARACTERS_A_NAME = 1024


class Allowance:
    """One may be shared among several playlists. `size` is the most bytes in each."""

    def __init__(self, names: int, size: int) -> None:
        self.size = size
        self._most = self._names = names
        self._characters = names * _CHARACTERS_A_NAME

    def count_name(self) -> None:
        self._names -= 1
        if self._names < 0:
            raise BadPlaylist(f"it brings the count of objects to over {self._most}")

    def charged(self, text: str) -> str:
        """For text that is made, not read: it can be far longer than the playlist."""
        self.spend(len(text))
        return text

    def step(self, count: int = 1) -> None:
        """For turns of a loop that may name nothing."""
        self.spend(count * _CHARACTERS_A_NAME // 8)

    def spend(self, characters: int) -> None:
        self._characters -= characters
        if self._characters < 0:
            raise BadPlaylist(f"it takes more work to expand than {self._most} objects would")
