import json
import shutil

import pytest


@pytest.mark.long
@pytest.mark.skipif(not all(map(shutil.which, ["nginx", "wrk"])), reason="needs nginx and wrk")
def test_every_server_answers_cmcd_and_tls_from_its_store(coopcache):
    quick = ("--rounds", 1, "--seconds", 1, "--json")
    result = coopcache("bench", "traffic", "--rows", "cmcd,tls-64KiB", *quick)
    assert result.returncode == 0, result.stderr
    assert [row["byte_hit_ratio"] for row in json.loads(result.stdout)["rows"]] == [1] * 6
