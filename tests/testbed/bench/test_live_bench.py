import json
import shutil

import pytest

from coopcache.errors import BadInput
from testbed.bench.live import live


@pytest.mark.long
@pytest.mark.skipif(not shutil.which("nginx"), reason="needs nginx on PATH")
def test_the_counts_are_those_that_each_nginx_layout_must_give(capsys):
    live(rows="event-4", systems="nginx,nginx-sharded", segments=3, as_json=True)
    alone, sharded = json.loads(capsys.readouterr().out)["rows"]
    assert alone["right_replies"] == sharded["right_replies"] == 12
    copies = [row[key] for row in (alone, sharded) for key in ("origin_copies", "peer_copies")]
    assert copies == pytest.approx([4, 0, 1, 3], abs=0.02)


def test_an_unknown_row_is_refused_with_the_choices():
    with pytest.raises(BadInput, match=r"--rows: 'event' is not known; use event-4"):
        live(rows="event")
