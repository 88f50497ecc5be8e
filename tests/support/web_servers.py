"""Real nginx, Apache and an S3 server that checks signatures, each on a free loopback port."""

import http.client
import os
import re
import shutil
from contextlib import closing, contextmanager
from pathlib import Path
from urllib.parse import quote, urlencode

import pytest

from testbed.bench.servers import running
from testbed.ports import free_ports

_APACHE_MODULES = Path("/usr/lib/apache2/modules")
_NGINX = """
daemon off; master_process off; pid nginx.pid; error_log stderr;
events {{}}
http {{
    access_log off;
    client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp;
    scgi_temp_path temp; uwsgi_temp_path temp;
    server {{ listen 127.0.0.1:{port}; root {root}; }}
}}
"""
_APACHE = """
ServerName 127.0.0.1
Listen 127.0.0.1:{port}
PidFile apache.pid
ErrorLog apache.log
DocumentRoot {root}
LoadModule mpm_event_module {modules}/mod_mpm_event.so
LoadModule authz_core_module {modules}/mod_authz_core.so
LoadModule dir_module {modules}/mod_dir.so
"""
_EVERYTHING = (
    '{"Version":"2012-10-17","Statement":[{"Effect":"Allow","Action":"s3:*","Resource":"*"}]}'
)


def _program(name):
    path = f"{os.environ['PATH']}:/usr/sbin"
    return shutil.which(name, path=path) or pytest.skip(f"{name} is not installed")


def nginx(root, folder):
    [port] = free_ports(1)
    (folder / "nginx.conf").write_text(_NGINX.format(port=port, root=root))
    command = [_program("nginx"), "-p", str(folder), "-e", "stderr", "-c", "nginx.conf"]
    return running(command, port, folder, None)


def apache(root, folder):
    """Started as root, it reads `root` as nobody."""
    [port] = free_ports(1)
    text = _APACHE.format(port=port, root=root, modules=_APACHE_MODULES)
    (folder / "apache.conf").write_text(text + "User #65534\nGroup #65534\n" * (os.getuid() == 0))
    command = [_program("apache2"), "-d", str(folder), "-f", "apache.conf", "-DFOREGROUND"]
    return running(command, port, folder, None)


class Bucket:
    """A private bucket in moto, which is told to check signatures except while it is filled."""

    def __init__(self, server):
        self.url, self._port = f"{server.url}/films", server.port
        self._call("iam", "POST", "/", Action="CreateUser", UserName="edge")
        policy = {"UserName": "edge", "PolicyName": "read", "PolicyDocument": _EVERYTHING}
        self._call("iam", "POST", "/", Action="PutUserPolicy", **policy)
        made = self._call("iam", "POST", "/", Action="CreateAccessKey", UserName="edge")
        self.access_key, self.secret_key = (
            re.search(f"<{tag}>(.*?)<", made)[1] for tag in ("AccessKeyId", "SecretAccessKey")
        )
        self._call("s3", "PUT", "/films")

    def put(self, name, body):
        self._call("s3", "POST", "/moto-api/reset-auth", b"inf")
        self._call("s3", "PUT", f"/films/{quote(name)}", body)
        self._call("s3", "POST", "/moto-api/reset-auth", b"0")

    def _call(self, service, method, path, body=b"", **form):
        scope = f"Credential=a/20200101/us-east-1/{service}/aws4_request"
        kind = "x-www-form-urlencoded" if form else "octet-stream"
        headers = {
            "Authorization": f"AWS4-HMAC-SHA256 {scope}, SignedHeaders=host, Signature=a",
            "Content-Type": f"application/{kind}",
        }
        with closing(http.client.HTTPConnection("127.0.0.1", self._port, timeout=60)) as connection:
            connection.request(method, path, urlencode(form) or body, headers)
            response = connection.getresponse()
            text = response.read().decode()
        assert response.status == 200, text
        return text


@contextmanager
def s3_bucket(folder):
    [port] = free_ports(1)
    command = [_program("moto_server"), "-H", "127.0.0.1", "-p", str(port)]
    with running(command, port, folder, None) as server:
        yield Bucket(server)
