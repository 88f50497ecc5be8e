"""A real Prometheus with the shipped settings and rules. Skips the test if there is none."""

import json
import shutil
import subprocess
from contextlib import contextmanager, suppress
from urllib.parse import urlencode

import pytest
import yaml

from testbed.ports import free_ports
from tests.support.checkout import DEPLOY
from tests.support.viewer import Viewer
from tests.support.waiting import wait_for

SHIPPED = DEPLOY / "prometheus"


def nodes_by_job(cluster):
    return {
        "coopcache-edge": cluster.edges,
        "coopcache-controller": cluster.controllers,
        "coopcache-mapping": cluster.mapping_servers,
    }


class Prometheus:
    def __init__(self, url):
        self._client = Viewer(url)

    def api(self, path, **parameters):
        got = self._client.get(f"/api/v1/{path}?{urlencode(parameters)}")
        assert got.status == 200, (parameters, got.body)
        return json.loads(got.body)["data"]

    def query(self, expression):
        """Each series' labels and value."""
        result = self.api("query", query=expression)["result"]
        return [(series["metric"], float(series["value"][1])) for series in result]

    def is_ready(self):
        with suppress(OSError):
            return self._client.get("/-/ready").status == 200


@contextmanager
def running_prometheus(folder, cluster):
    if not shutil.which("prometheus"):
        pytest.skip("needs prometheus on PATH")
    (folder / "secret").write_text(cluster.settings.secret.get_secret_value())
    settings = yaml.safe_load((SHIPPED / "prometheus.yml").read_text())
    settings["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    settings["rule_files"] = [str(SHIPPED / name) for name in settings["rule_files"]]
    for job in settings["scrape_configs"]:
        job["authorization"] = {"credentials_file": str(folder / "secret")}
        # Here every node has the same host, so that cannot be its name.
        job["relabel_configs"] = []
        job["static_configs"] = [
            {"targets": [str(node.admin)], "labels": {"instance": node.name}}
            for node in nodes_by_job(cluster)[job["job_name"]]
        ]
    (folder / "prometheus.yml").write_text(yaml.safe_dump(settings))
    address = f"127.0.0.1:{free_ports(1)[0]}"
    command = ["prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=series"]
    command += [f"--web.listen-address={address}", "--log.level=warn"]
    with subprocess.Popen(command, cwd=folder) as process:
        try:
            prometheus = Prometheus(f"http://{address}")
            wait_for(prometheus.is_ready, timeout=60)
            yield prometheus
        finally:
            process.kill()
