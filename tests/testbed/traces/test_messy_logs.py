"""What real servers put in their logs beside plain views."""

import json

import pytest

from testbed.traces import TraceOptions, read_trace
from tests.support.trace_formats import FORMATS, View


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (path := tmp_path / "log").write_bytes(content.encode("latin-1"))
        return read_trace(path, TraceOptions(**options))

    return read


def reads(trace):
    r = trace.requests
    return list(zip(r.starts, r.length, r.object_sizes[r.object], strict=True))


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"range": "bytes=500-", "bytes": 100}, (500, 100, 600)),
        ({"range": "bytes=500-599", "bytes": 400}, (500, 100, 600)),
        ({"range": "bytes=-100", "bytes": 100, "object_size": 900}, (800, 100, 900)),
        ({"range": "bytes=5-9999", "object_size": 900}, (5, 895, 900)),
        ({"range": "bytes=0-", "content_range": "bytes 0-899/900", "bytes": 10}, (0, 10, 900)),
        ({"range": "bytes=500-", "bytes": 900, "status": 200}, (0, 900, 900)),
        ({"sc-content-len": 900, "sc-bytes": 50, "status": 200}, (0, 50, 900)),
        ({"bytes": 900, "object_size": 900}, (0, 900, 900)),
    ],
)
def test_each_way_to_log_a_range(read, fields, expected):
    trace = read(json.dumps({"time": 1, "url": "/a", "status": 206} | fields))
    assert (reads(trace), trace.apart) == ([expected], None)


@pytest.mark.parametrize("header", ["-", "bytes=-100", "bytes=0-49,100-149"])
def test_a_range_that_cannot_be_placed_is_not_guessed(read, header):
    trace = read(json.dumps({"time": 1, "url": "/a", "status": 206, "bytes": 100, "range": header}))
    assert trace.summary.ranges_without_offset == 1


def test_stray_bytes_and_a_truncated_start_harm_nothing(read):
    log = FORMATS["combined"]([View(0), View(1, path="/2")]).decode()
    trace = read("\0" * 5000 + log.replace("player", "j\xf6ueur").replace("/2 ", "/\xe9 "))
    assert trace.requests.object_names == ["/1", "/\\udce9"]


def test_iis_may_change_its_fields_and_log_no_bytes(read):
    trace = read(
        "#Fields: date time cs-uri-stem sc-bytes\n2024-01-31 10:00:00 /a 70\n"
        "#Date: 2024-02-01 00:00:00\n#Fields: cs-uri-stem cs-uri-query time\n"
        "/a - 10:00:00\n/a v=2 10:00:01\n",
        zone="Asia/Tokyo",
    )
    assert trace.requests.time.tolist() == [0, 86_400, 86_401]
    assert trace.requests.object_names == ["/a", "/a?v=2"]
    assert trace.requests.length.tolist() == [70, 70, 2**20]
    assert trace.summary.as_json()["start"] == "2024-01-31T10:00:00+00:00"


def test_json_lines_that_are_no_viewers_requests(read):
    view = FORMATS["fastly"]([View(0)]).decode()
    trace = read(
        '{"level": "info", "ts": 1706659200, "msg": "serving"}\n'
        + f"<134>2024-01-31T00:00:00Z cache-x1 logs[7]: {view}"
        + view.replace("true", "false")
        + view.replace("GET", "\\x16\\x03")
    )
    assert trace.summary.formats == {"JSON lines (Fastly)": 1}
    assert trace.summary.left_out == {
        "between the CDN's own servers": 1,
        "not a GET": 1,
        "not a request": 1,
    }


def test_json_keys_can_be_named(read):
    line = '{"at": {"when": 5}, "clip": "x", "n": 7}'
    trace = read(line, time_column="at.when", object_column="clip", size_column="n")
    assert reads(trace) == [(0, 7, 7)]


def test_a_table_needs_no_site_and_its_status_may_be_the_cache_s(read):
    trace = read(
        "Timestamp,URL,Bytes,Status\n1,/a,5,HIT\n2,/a,5,MISS\n"
        "3,/b,x,404 Not Found\n4,/b,9,4.04E+02\n5,,,400"
    )
    assert trace.summary.sites == {"log": 2}
    assert trace.summary.left_out == {"status 400": 1, "status 404": 2}


@pytest.mark.parametrize("header", ["size,object size", "length,size", "bytes,file_size"])
def test_a_table_of_ranges_tells_the_read_from_the_object(read, header):
    trace = read(f"By host,status,method,client\ntime,url,offset,{header}\n1,/a,20,5,90\n")
    assert reads(trace) == [(20, 5, 90)]


def test_a_research_trace_may_give_only_the_order(read):
    assert read("0 7 10\n0 3 10\n0 7 10\n").requests.object.tolist() == [1, 0, 1]


def test_signed_urls_get_a_hint(read):
    log = FORMATS["combined"]([View(n, path=f"/a?token={n}") for n in range(200)]).decode()
    assert "query=drop" in read(log).notes[0]
    assert read(log, query="drop").notes == []


def test_a_server_whose_clock_was_unset_gets_a_hint(read):
    views = [View(-1_700_000_000), *map(View, range(100))]
    assert "100% of the period is one gap" in read(FORMATS["combined"](views).decode()).notes[0]
