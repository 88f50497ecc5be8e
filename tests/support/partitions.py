"""A network that a test can cut, made of loopback relays, so that it needs no privileges.

Daemons listen on 127.0.0.2 and dial 127.0.0.1, where the relays listen.
"""

import asyncio
import os
import threading
from contextlib import suppress
from pathlib import Path

BEHIND = "127.0.0.2"


class Network:
    def __init__(self):
        self.pids = dict
        """Gives the daemons' process IDs by name."""
        self._cut = set()
        self._tripwire = None
        self._loop = asyncio.new_event_loop()
        self._healed = asyncio.Event()
        self._servers = []
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._call(self._close())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def relay(self, name, port, to=None):
        def connected(reader, writer):
            return self._serve(name, to or (BEHIND, port), reader, writer)

        self._servers.append(self._call(asyncio.start_server(connected, "127.0.0.1", port)))

    def cut(self, name):
        """Nothing passes between this node and the other daemons, and nobody is told."""
        self._cut.add(name)

    def heal(self, name):
        self._cut.discard(name)
        self._loop.call_soon_threadsafe(self._healed.set)

    def trip(self, name, marker, action):
        """Calls `action` when this node sends the marker, and passes no more of that reply on."""
        self._tripwire = name, marker, action

    def _call(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    async def _close(self):
        for server in self._servers:
            server.close()
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)

    async def _serve(self, name, address, reader, writer):
        caller = self._caller(writer.get_extra_info("peername")[1])
        ends = {name, caller} if caller else set()
        with suppress(OSError, asyncio.CancelledError):
            try:
                far_reader, far_writer = await asyncio.open_connection(*address)
                await asyncio.gather(
                    self._pass(ends, None, reader, far_writer),
                    self._pass(ends, name, far_reader, writer),
                )
            finally:
                writer.close()

    async def _pass(self, ends, sender, reader, writer):
        try:
            while data := await reader.read(2**20):
                if self._tripwire and self._tripwire[0] == sender and self._tripwire[1] in data:
                    (_, marker, action), self._tripwire = self._tripwire, None
                    writer.write(data.partition(marker)[0])
                    action()
                    while await reader.read(2**20):
                        pass
                    return
                while ends & self._cut:
                    self._healed.clear()
                    await self._healed.wait()
                writer.write(data)
                await writer.drain()
        finally:
            writer.close()

    def _caller(self, port):
        rows = (
            line.split()
            for table in ("tcp", "tcp6")
            if (path := Path("/proc/net", table)).exists()
            for line in path.read_text().splitlines()
            if f":{port:04X} " in line
        )
        sockets = {f"socket:[{row[9]}]" for row in rows if row[1].endswith(f":{port:04X}")}
        for name, pid in self.pids().items():
            for descriptor in Path(f"/proc/{pid}/fd").glob("*"):
                with suppress(OSError):
                    if os.readlink(descriptor) in sockets:
                        return name
        return None
