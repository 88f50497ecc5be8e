"""Purges that may still match files on disk. A record is checked against them when it is read."""

import time
from dataclasses import dataclass, field
from urllib.parse import unquote


def matches(key: str, path: str, prefix: bool) -> bool:
    """`path` is percent-decoded. Without a query, it covers every query."""
    if prefix:
        return unquote(key).startswith(path)
    return path in (unquote(key), unquote(key.partition("?")[0]))


@dataclass
class Bans:
    epoch: int = 0
    position: int = 0
    """The last entry of the cluster's purge log that was applied."""
    paths: dict[str, int] = field(default_factory=dict)
    prefixes: dict[str, int] = field(default_factory=dict)

    def add(self, path: str, prefix: bool) -> None:
        # The clock keeps epochs rising even if an earlier one could not be saved.
        self.epoch = max(self.epoch + 1, int(time.time()))
        (self.prefixes if prefix else self.paths)[path] = self.epoch

    def cover(self, key: str, epoch: int) -> bool:
        if epoch >= self.epoch:
            return False
        plain = unquote(key)
        by_path = max(self.paths.get(plain, 0), self.paths.get(unquote(key.partition("?")[0]), 0))
        return by_path > epoch or any(
            banned > epoch and plain.startswith(prefix) for prefix, banned in self.prefixes.items()
        )

    def retire(self, epoch: int) -> None:
        """Forgets the bans up to `epoch`, once no file that they cover is left."""
        self.paths = {path: at for path, at in self.paths.items() if at > epoch}
        self.prefixes = {path: at for path, at in self.prefixes.items() if at > epoch}
