import json

import pytest

from coopcache.errors import BadInput
from testbed.bench.offload import offload


def write(path, rows):
    path.write_text("time,site,object,size\n" + "".join(f"{row}\n" for row in rows))
    return path


@pytest.mark.long
def test_a_trace_of_days_is_replayed_in_seconds_and_agrees_with_the_simulator(tmp_path, capsys):
    """Every title is asked for at one site and later at the other, so half is borrowed."""
    sizes = [1000, 200_000]
    rows = [f"{n * 3600},s{n % 2},/{n // 2},{sizes[n // 2 % 2]}" for n in range(40)]
    trace = write(tmp_path / "trace.csv", rows)
    offload("lru", rate=5, cache_share=1, iccb_share=10, as_json=True, trace=trace)
    [row] = json.loads(capsys.readouterr().out)["rows"]
    assert row["simulated"] == 0.5
    assert row["byte_hit_ratio"] == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize(
    ("options", "message"), [({}, "span no time"), ({"objects": 500}, "leave out --links and")]
)
def test_a_trace_that_cannot_be_replayed_is_refused(tmp_path, options, message):
    trace = write(tmp_path / "trace.csv", ["5,a,/x,10", "5,b,/x,10"])
    with pytest.raises(BadInput, match=message):
        offload(trace=trace, **options)
