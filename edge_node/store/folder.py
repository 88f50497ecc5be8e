"""A store's folder: its lock, its manifest and its chunk files. Every method here blocks."""

import fcntl
import json
import logging
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from xxhash import xxh3_64_hexdigest

from coopcache.errors import BadInput
from coopcache.text.units import format_size
from edge_node.store import chunkfile
from edge_node.store.bans import Bans
from edge_node.store.chunkfile import Buffer
from edge_node.store.index import Entry

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_MOST_SHARDS = 256
_BYTES_A_SHARD = 16 * 1024**2
_NAME = re.compile(r"([0-9a-f]{16})-([0-9a-f]{16})-([0-9]{1,9})-([0-9]{1,9})(\.part)?")


class Folder:
    def __init__(self, root: Path, chunk_size: int, capacity: int) -> None:
        self.root = root
        self.shards = min(max(1, capacity // _BYTES_A_SHARD), _MOST_SHARDS)
        self.bans = Bans()
        self._chunk_size = chunk_size
        self._chunks = str(root / "chunks")
        self._path = os.fsencode(self._chunks).replace(b"%", b"%%") + b"/%02x/%016x-%016x-%d-%d"
        self._manifest = root / "store.json"
        try:
            root.mkdir(parents=True, exist_ok=True)
            self._lock()
            if not self._read_manifest():
                self._start_afresh()
        except OSError as error:
            raise BadInput(
                f"{root}: cannot hold a store ({error.strerror}); choose a writable folder"
            ) from None

    def close(self) -> None:
        os.close(self._locked)

    def path(self, entry: Entry) -> bytes:
        family, chunk, position, size, _ = entry
        return self._path % (family % self.shards, family, chunk, position, size)

    def scan(self, shard: int) -> list[str]:
        try:
            return os.listdir(f"{self._chunks}/{shard:02x}")
        except FileNotFoundError:
            return []

    def entry(self, shard: int, name: str) -> Entry | None:
        """Reads a file's name, which says all that the index needs. Clears away a cut write."""
        match = _NAME.fullmatch(name)
        if match and match[5]:
            self._unlink(f"{self._chunks}/{shard:02x}/{name}")
        elif match and int(match[1], 16) % self.shards == shard:
            return Entry(int(match[1], 16), int(match[2], 16), int(match[3]), int(match[4]))
        return None

    def write(self, entry: Entry, parts: Sequence[Buffer], identity: bytes, record: bytes) -> None:
        path = self.path(entry)
        draft, flags = path + b".part", os.O_WRONLY | os.O_CREAT | os.O_TRUNC
        try:
            descriptor = os.open(draft, flags, 0o600)
        except FileNotFoundError:
            os.makedirs(os.path.dirname(path), exist_ok=True)
            descriptor = os.open(draft, flags, 0o600)
        try:
            # No fsync: the checksums catch what a power cut tears, and a lost chunk is a miss.
            chunkfile.write(descriptor, parts, identity, record)
            os.rename(draft, path)
        except OSError:
            self._unlink(draft)
            raise
        finally:
            os.close(descriptor)

    def replace_record(self, entry: Entry, identity: bytes, record: bytes) -> None:
        with suppress(OSError), open(self.path(entry), "r+b", buffering=0) as file:
            chunkfile.replace_record(file.fileno(), identity, record)

    def delete(self, entries: Sequence[Entry]) -> None:
        for entry in entries:
            self._unlink(self.path(entry))

    def sync(self) -> None:
        for shard in range(self.shards):
            with suppress(OSError):
                descriptor = os.open(f"{self._chunks}/{shard:02x}", os.O_RDONLY)
                try:
                    os.fsync(descriptor)
                finally:
                    os.close(descriptor)

    def manifest(self) -> str:
        state = {"chunk_size": self._chunk_size, "shards": self.shards, "bans": asdict(self.bans)}
        return json.dumps({"version": FORMAT_VERSION, "state": state, "checksum": _checksum(state)})

    def save(self, manifest: str) -> None:
        """Durably, since a purge that is lost would bring its object back."""
        draft = self._manifest.with_suffix(".part")
        with draft.open("w") as file:
            file.write(manifest)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self._manifest)
        os.fsync(self._locked)

    def _lock(self) -> None:
        self._locked = os.open(self.root, os.O_RDONLY)
        try:
            fcntl.flock(self._locked, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.close()
            raise BadInput(
                f"{self.root}: another edge is using this store; stop it, or choose another folder"
            ) from None

    def _read_manifest(self) -> bool:
        try:
            manifest = json.loads(self._manifest.read_bytes())
            version = int(manifest["version"])
        except (FileNotFoundError, ValueError, LookupError, TypeError):
            return False
        if version != FORMAT_VERSION:
            raise BadInput(
                f"{self.root}: the store has format version {version}, and this release reads "
                f"{FORMAT_VERSION}; upgrade coopcache, or choose another folder"
            )
        state = manifest.get("state")
        if manifest.get("checksum") != _checksum(state):
            return False
        if state["chunk_size"] != self._chunk_size:
            raise BadInput(
                f"{self.root}: the store holds chunks of {format_size(state['chunk_size'])}; set "
                "chunk_size back to that, or delete the folder to start empty"
            )
        self.shards, self.bans = state["shards"], Bans(**state["bans"])
        return True

    def _start_afresh(self) -> None:
        leftovers = [path for path in Path(self._chunks).glob("*/*") if _NAME.fullmatch(path.name)]
        if leftovers:
            log.warning(
                "%s is missing or damaged, so purges may be lost; starting empty", self._manifest
            )
        for path in leftovers:
            path.unlink()
        self.save(self.manifest())

    def _unlink(self, path: str | bytes) -> None:
        try:
            os.unlink(path)
        except (FileNotFoundError, NotADirectoryError):
            pass
        except OSError as error:
            log.warning("cannot delete %s: %s", os.fsdecode(path), error.strerror)


def _checksum(state: object) -> str:
    return xxh3_64_hexdigest(json.dumps(state, sort_keys=True).encode())
