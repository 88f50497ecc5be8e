"""Real Redis servers on loopback: alone, under Sentinel, or as a Cluster."""

import select
import shutil
import signal
import socket
import threading
from contextlib import suppress

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from coopcache.process.children import Children
from coopcache.redis.embedded import server_binary
from testbed.ports import free_ports
from tests.support.waiting import wait_for

PASSWORD = "redis-p@ss/word"
LOGIN = ":redis-p%40ss%2Fword@"
_COMMON = [
    "bind 127.0.0.1",
    'save ""',
    "appendonly yes",
    f"requirepass {PASSWORD}",
    f"masterauth {PASSWORD}",
    "repl-diskless-sync-delay 0",
]


class Server:
    def __init__(self, children, folder, settings, sentinel=False):
        (self.port,) = free_ports(1)
        self._children, self._sentinel = children, sentinel
        self._folder = folder / str(self.port)
        self._settings = [f"port {self.port}", *settings]
        password = None if sentinel else PASSWORD
        self.client = redis.Redis(
            "127.0.0.1", self.port, password=password, protocol=2, retry=Retry(NoBackoff(), 1)
        )
        self.start(wiped=True)

    def start(self, wiped=False):
        if wiped:
            shutil.rmtree(self._folder, ignore_errors=True)
            self._folder.mkdir(parents=True)
            (self._folder / "redis.conf").write_text("\n".join(self._settings))
        command = [server_binary(), "./redis.conf", *(["--sentinel"] if self._sentinel else [])]
        self._process = self._children.spawn(command, self._folder / "log", self._folder)
        wait_for(lambda: self.ask("PING"))

    def ask(self, *command):
        with suppress(redis.ConnectionError):
            return self.client.execute_command(*command)

    def kill(self):
        self._process.kill()
        self._process.wait()

    def freeze(self):
        self._process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self._process.send_signal(signal.SIGCONT)

    def is_synced_replica(self):
        return self.ask("ROLE")[3:4] == [b"connected"]


class RedisServers:
    """`master` holds the controllers' keys, and `replica`, if there is one, can take over."""

    def __init__(self, folder, kind):
        self._folder, self._kind = folder, kind
        self.servers = []

    def __enter__(self):
        self._children = Children()
        try:
            getattr(self, f"_{self._kind}")()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self._children.close()
        for server in self.servers:
            server.kill()
            server.client.close()

    def _add(self, *settings, sentinel=False):
        settings = ["bind 127.0.0.1", *settings] if sentinel else [*_COMMON, *settings]
        self.servers.append(Server(self._children, self._folder, settings, sentinel))
        return self.servers[-1]

    def _single(self):
        self.master = self._add()
        self.url = f"redis://{LOGIN}127.0.0.1:{self.master.port}/2"

    def _replicated(self):
        self._single()
        self.replica = self._add(f"replicaof 127.0.0.1 {self.master.port}")
        wait_for(self.replica.is_synced_replica)

    def _sentinel(self):
        self._replicated()
        self.sentinel = sentinel = self._add(
            f"sentinel monitor main 127.0.0.1 {self.master.port} 1",
            f"sentinel auth-pass main {PASSWORD}",
            "sentinel down-after-milliseconds main 1000",
            "sentinel failover-timeout main 3000",
            sentinel=True,
        )
        wait_for(lambda: any(b"ok" in row for row in sentinel.ask("SENTINEL", "REPLICAS", "main")))
        self.url = f"redis+sentinel://{LOGIN}127.0.0.1:{sentinel.port}/main"

    def _cluster(self):
        common = ["cluster-enabled yes", "cluster-node-timeout 1000"]
        buses = free_ports(4)
        nodes = [self._add(*common, f"cluster-port {bus}") for bus in buses]
        *masters, self.replica = nodes
        for number, (node, bus) in enumerate(zip(nodes, buses, strict=True), 1):
            node.ask("CLUSTER", "SET-CONFIG-EPOCH", number)
            node.bus = bus
        for number, master in enumerate(masters):
            first, last = number * 16384 // 3, (number + 1) * 16384 // 3 - 1
            master.ask("CLUSTER", "ADDSLOTSRANGE", first, last)
        for node in nodes[1:]:
            nodes[0].ask("CLUSTER", "MEET", "127.0.0.1", node.port, node.bus)
        self.master = masters[nodes[0].ask("CLUSTER", "KEYSLOT", "{control}") * 3 // 16384]
        wait_for(lambda: all(b"state:ok" in node.ask("CLUSTER", "INFO") for node in nodes))
        self.replica.ask("CLUSTER", "REPLICATE", self.master.ask("CLUSTER", "MYID"))
        wait_for(self.replica.is_synced_replica)
        wait_for(lambda: all(b"slave" in node.ask("CLUSTER", "NODES") for node in nodes))
        hosts = ",".join(f"127.0.0.1:{node.port}" for node in nodes)
        self.url = f"redis+cluster://{LOGIN}{hosts}"


class ManagedEndpoint:
    """One address for whichever server is `target`. Open connections stay where they are."""

    def __init__(self, target):
        self.target = target
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                threading.Thread(target=self._pass_on, args=[near], daemon=True).start()

    def _pass_on(self, near):
        address = "127.0.0.1", self.target.port
        with near, suppress(OSError), socket.create_connection(address) as far:
            while data := (source := select.select([near, far], [], [])[0][0]).recv(65536):
                (far if source is near else near).sendall(data)
