"""Shows the logs of a launcher's daemons as they grow, and keeps each file short."""

import os
import shutil
import sys
import time
from contextlib import suppress
from pathlib import Path

from testbed.launcher import Launcher

_LONGEST_LOG = 16 * 1024**2


class LogFollower:
    """Shows nothing that was written before it was made."""

    def __init__(self, launcher: Launcher, quiet: bool) -> None:
        self._launcher, self._quiet = launcher, quiet
        self._shown: dict[Path, tuple[int, int]] = {}
        """Each file's inode, which a rotation changes, and how far it has been read."""
        self._files: dict[Path, None] = {}
        for path in launcher.folder.glob("*.log"):
            with suppress(OSError):
                self._shown[path] = path.stat().st_ino, path.stat().st_size

    def follow(self) -> None:
        while True:
            nodes = self._launcher.cluster.nodes
            # A node that has been removed still has its drain to tell of.
            self._files |= dict.fromkeys(self._launcher.log_file(node.name) for node in nodes)
            for path in self._files:
                with suppress(OSError):
                    news = self._news(path)
                    while news and not self._quiet:
                        news = news[os.write(sys.stderr.fileno(), news) :]
            time.sleep(0.25)

    def _news(self, path: Path) -> bytes:
        """Whole lines written since the last call. A long file is moved to NAME.log.1."""
        with path.open("rb") as file:
            now = os.fstat(file.fileno())
            inode, shown = self._shown.get(path, (0, 0))
            start = file.seek(shown if inode == now.st_ino and shown <= now.st_size else 0)
            text = file.read()
        text = text[: text.rfind(b"\n") + 1]
        shown = start + len(text)
        if shown > _LONGEST_LOG:
            # The daemon keeps the file open, so it is copied and emptied rather than renamed.
            shutil.copyfile(path, f"{path}.1")
            os.truncate(path, 0)
            shown = 0
        self._shown[path] = now.st_ino, shown
        return text
