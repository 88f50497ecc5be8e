import json

import pytest


@pytest.mark.long
def test_a_short_soak_measures_every_process(coopcache):
    done = coopcache("bench", "soak", "--duration", "4s", "--json")
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert result["title"].endswith("120 requests, 0 failed")
    last = {(row["process"], row["measure"]): row["quarter_4"] for row in result["rows"]}
    for name in ("c1", "c2", "m1", "m2", "e1", "e2", "e3", "parent", "redis"):
        assert last[name, "private MB"] > 0 and last[name, "descriptors"] > 3
    assert last["redis", "keys kB"] > 0
