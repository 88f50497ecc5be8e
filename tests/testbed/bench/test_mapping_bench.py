import json

import pytest


@pytest.mark.long
def test_the_benchmark_runs(coopcache):
    result = coopcache("bench", "mapping", "--entries", 200, "--seconds", 0.1, "--json")
    assert result.returncode == 0, result.stderr
    rows = json.loads(result.stdout)["rows"]
    assert [(row["way"], row["batch"]) for row in rows] == [
        ("unary", 1),
        ("stream", 1),
        ("stream", 16),
        ("stream", 256),
    ]
