"""A forward proxy that alone knows where its few host names lead."""

import select
import socket
import socketserver
import threading
from base64 import b64encode
from contextlib import suppress
from http.client import parse_headers
from urllib.parse import urlsplit


class _Handler(socketserver.StreamRequestHandler):
    rbufsize = 0

    def handle(self):
        with suppress(OSError, ValueError):
            method, target, _ = self.rfile.readline().decode().split()
            headers = parse_headers(self.rfile)
            self.server.log.append((method, target, headers))
            url = urlsplit(f"//{target}" if method == "CONNECT" else target)
            if headers["Proxy-Authorization"] != self.server.authorization:
                self.wfile.write(b"HTTP/1.1 407 X\r\nContent-Length: 0\r\n\r\n")
                return
            with socket.create_connection(self.server.names[url.hostname]) as far:
                if method == "CONNECT":
                    self.wfile.write(b"HTTP/1.1 200 X\r\n\r\n")
                else:
                    del headers["Proxy-Authorization"]
                    lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
                    far.sendall(f"{method} {target} HTTP/1.1\r\n{lines}\r\n".encode())
                self.splice({self.connection: far, far: self.connection})

    def splice(self, other):
        while True:
            for end in select.select(list(other), [], [])[0]:
                if not (data := end.recv(256 * 1024)):
                    return
                other[end].sendall(data)


class ForwardProxy(socketserver.ThreadingTCPServer):
    daemon_threads = True
    block_on_close = False

    def __init__(self, names, login):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.names, self.log = names, []
        self.authorization = f"Basic {b64encode(login.encode()).decode()}"
        self.url = f"http://{login}@127.0.0.1:{self.server_address[1]}"
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
