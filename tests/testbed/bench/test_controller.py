import json
from pathlib import Path

import pytest

from testbed.bench.controller import controller


@pytest.mark.skipif(not Path("/proc/self").exists(), reason="reads /proc")
@pytest.mark.long
def test_every_simulated_edge_reports_to_a_real_controller(capsys):
    controller(edges=3, requests=20, chunks=500, policy="lru", seconds=4, as_json=True)
    (row,) = json.loads(capsys.readouterr().out)["rows"]
    assert (row["reports_sent"], row["broken_streams"]) == (6, 0)
    assert row["wire_kb_per_s_per_edge"] > row["in_kb_per_s_per_edge"] > 0
    assert row["purge_while_reconnecting_s"] < 60
