"""Drives the real docker-compose.yml, as a project apart from any that the user is running."""

import json
import os
import re
import shutil
import subprocess

import pytest
import yaml

from testbed.ports import free_ports
from tests.support.checkout import ROOT
from tests.support.waiting import wait_for

FILE = ROOT / "docker-compose.yml"
SERVICES = yaml.safe_load(FILE.read_text())["services"]


def _succeeds(*command):
    found = shutil.which(command[0])
    return bool(found) and subprocess.run(command, capture_output=True).returncode == 0


class Compose:
    def __init__(self, folder):
        if not _succeeds("docker", "info"):
            pytest.fail("no Docker engine answers `docker info`", pytrace=False)
        plugin = _succeeds("docker", "compose", "version")
        self._command = ["docker", "compose"] if plugin else ["docker-compose"]
        # An empty file of settings, in place of the user's .env.
        (folder / ".env").touch()
        self._command += ["-f", str(FILE), "--env-file", str(folder / ".env")]
        self._command += ["-p", f"coopcache-test-{os.getpid()}"]
        names = re.findall(r"COOPCACHE_PORT_(\w+)", FILE.read_text())
        self._ports = dict(zip(names, free_ports(len(names)), strict=True))
        self.environment = {
            **{key: value for key, value in os.environ.items() if not key.startswith("COOPCACHE")},
            **{f"COOPCACHE_PORT_{name}": str(port) for name, port in self._ports.items()},
        }
        has_grafana = _succeeds("docker", "image", "inspect", SERVICES["grafana"]["image"])
        self.services = [name for name in SERVICES if name != "grafana" or has_grafana]

    def __call__(self, *arguments):
        return self._run(*self._command, *arguments)

    def url(self, service):
        return f"http://127.0.0.1:{self._ports[service.upper()]}"

    def up(self, *services):
        self("up", "-d", *services)
        checked = [name for name in services if "healthcheck" in SERVICES[name]]
        wait_for(
            lambda: all(
                c["State"]["Health"]["Status"] == "healthy" for c in self.inspect(*checked)
            ),
            timeout=180,
            what="every health check",
        )

    def inspect(self, *services):
        return json.loads(self._run("docker", "inspect", *self("ps", "-q", *services).split()))

    def exec(self, service, *command):
        return self("exec", "-T", service, *command)

    def _run(self, *command):
        done = subprocess.run(
            command, env=self.environment, stdin=subprocess.DEVNULL, capture_output=True, text=True
        )
        assert done.returncode == 0, f"{' '.join(command)}\n{done.stdout}\n{done.stderr}"
        return done.stdout
