"""Long traces, made short by shrinking the batches and blocks."""

import mmap
import os
import random
import threading

import pytest

from coopcache.errors import BadInput
from testbed.traces import read_trace
from tests.support.trace_formats import FORMATS, View, write


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    for name in ("batch.ROWS", "sorting._STRIDE"):
        monkeypatch.setattr(f"testbed.traces.{name}", 8)
    monkeypatch.setattr("testbed.traces.sorting.BLOCK", 32)
    monkeypatch.setattr("testbed.columns.MOST_IN_MEMORY", 32)


def rows(requests):
    return [
        (time, requests.object_names[title], length)
        for batch in requests.batches(50)
        for time, title, length in zip(batch.time, batch.object, batch.length, strict=True)
    ]


@pytest.mark.parametrize("seconds", [3, 50, 5000])
def test_rows_in_any_order_come_out_in_one_order(tmp_path, seconds):
    chance = random.Random(seconds)
    views = [
        View(n and chance.randrange(seconds), path=f"/{n % 9}", length=n + 1) for n in range(300)
    ]
    shuffled = read_trace(write(tmp_path / "log", "squid", views)).requests
    assert isinstance(shuffled.time.base, mmap.mmap)
    assert sorted(rows(shuffled)) == sorted((v.second, v.path, v.length) for v in views)
    assert shuffled.time.tolist() == sorted(view.second for view in views)
    assert rows(read_trace(write(tmp_path / "log", "squid", sorted(views))).requests) == rows(
        shuffled
    )


def test_a_late_row_settles_the_dates_of_all_before_it(tmp_path):
    text = "time,object,size\n" + "".join(f"01/{n // 4 + 1:02}/2024,/a,\n" for n in range(48))
    (path := tmp_path / "a.csv").write_text(text)
    with pytest.raises(BadInput, match="dates=dmy or dates=mdy"):
        read_trace(path)
    path.write_text(text + "01/13/2024,/a,\n")
    trace = read_trace(path)
    assert trace.requests.time.tolist() == [n // 4 * 86_400 for n in range(49)]
    assert "49 lines from line 2: no size" in trace.notes[1]


def test_within_one_day_the_order_of_day_and_month_does_not_matter(tmp_path):
    text = "time,object\n" + "".join(f"01/02/2024 10:00:{n:02},/a\n" for n in range(40))
    (path := tmp_path / "a.csv").write_text(text)
    assert read_trace(path).requests.time.tolist() == list(range(40))
    path.write_text(text + "02/02/2024 10:00:00,/a\n")
    with pytest.raises(BadInput, match="dates=dmy or dates=mdy"):
        read_trace(path)


def test_a_pipe_is_read(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    data = FORMATS["caddy"]([View(n) for n in range(2000)])
    writer = threading.Thread(target=pipe.write_bytes, args=[data])
    writer.start()
    assert len(read_trace(pipe).requests) == 2000
    writer.join()
