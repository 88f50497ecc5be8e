"""Stores of every released format must open. A new format adds a sample here, and a migration."""

import shutil
from pathlib import Path

from tests.support.cluster import LiveCluster
from tests.support.viewer import Viewer

SAMPLE = Path(__file__).with_name("version-1")
NOBODY = "http://127.0.0.1:9"


def test_a_version_1_store_is_served_and_its_purges_hold(tmp_path):
    shutil.copytree(SAMPLE, tmp_path / "state" / "e1")
    alone = {"edges": 1, "controllers": 0, "mapping_servers": 0}
    with LiveCluster(tmp_path, NOBODY, chunk_size="1KiB", **alone) as cluster:
        viewer = Viewer(cluster.url("e1"))
        assert viewer.get("/film.mp4").body == b"0123456789" * 150
        assert viewer.get("/words", Accept_Language="fr").body == b"bonjour"
        assert viewer.get("/purged?v=1").status == 502
