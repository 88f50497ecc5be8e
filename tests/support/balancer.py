"""nginx as a load balancer in front of edges that speak TLS."""

import shutil
import signal
import socket
from contextlib import closing, contextmanager, suppress

import pytest

from coopcache.process.children import Children
from testbed.ports import free_ports
from tests.support.viewer import Viewer
from tests.support.waiting import wait_for

# It tries another edge only if one refuses, or closes before answering. A cut reply stays cut.
_SETTINGS = """
daemon off; pid nginx.pid; error_log stderr; events {{}}
http {{
    access_log off;
    client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp;
    uwsgi_temp_path tmp; scgi_temp_path tmp;
    upstream edges {{ {servers} keepalive 8; }}
    server {{
        listen 127.0.0.1:{port};
        location = /members {{ return 200 "{servers}"; }}
        location / {{
            proxy_pass https://edges;
            proxy_http_version 1.1; proxy_set_header Connection "";
            proxy_buffering off; proxy_next_upstream error;
            proxy_ssl_verify on; proxy_ssl_trusted_certificate {ca}; proxy_ssl_name {name};
        }}
    }}
}}
"""


class Balancer:
    def __init__(self, folder, ca, name):
        self._folder, self._keys = folder, {"ca": ca, "name": name, "port": free_ports(1)[0]}
        self.url = f"http://127.0.0.1:{self._keys['port']}"
        self._process = None

    @contextmanager
    def running(self, endpoints):
        if not (nginx := shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")):
            pytest.skip("needs nginx on PATH")
        self._write(endpoints)
        with closing(Children()) as children:
            command = [nginx, "-p", self._folder, "-c", "nginx.conf", "-e", "stderr"]
            self._process = children.spawn(command, self._folder / "nginx.log")
            wait_for(self._answers)
            yield self
        self._process.wait()

    def send_to(self, endpoints):
        servers = self._write(endpoints)
        self._process.send_signal(signal.SIGHUP)
        wait_for(lambda: Viewer(self.url).get("/members").body.decode() == servers)

    def _write(self, endpoints):
        servers = " ".join(f"server {endpoint} max_fails=0;" for endpoint in endpoints)
        (self._folder / "nginx.conf").write_text(_SETTINGS.format(servers=servers, **self._keys))
        return servers

    def _answers(self):
        with suppress(OSError), socket.create_connection(Viewer(self.url).address):
            return True
        return False
