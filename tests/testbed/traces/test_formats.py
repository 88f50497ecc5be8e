"""One trace gives one answer, whatever its format."""

import bz2
import gzip
import io
import lzma
import os
import random
import sys
import tarfile
import zipfile

import pytest
from hypothesis import given
from hypothesis import strategies as st

from coopcache.errors import BadInput
from testbed.simulator import Scenario, simulate
from testbed.traces import TraceOptions, read_trace
from tests.support.trace_formats import FORMATS, WEB, WITH_RANGES, View, write

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

LONG = os.environ.get("COOPCACHE_LONG_TESTS")
MIB = 2**20
SITES = ("east", "north", "south")
_random = random.Random(5)
VIEWS = [
    View(n // 3, _random.choice(SITES), f"/{title}", 300_000 * (1 + title % 7))
    for n in range(150)
    for title in [int(_random.paretovariate(0.5)) % 40]
]
SAVED_AS = {
    "gzip": gzip.compress,
    "bz2": bz2.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "zstd": zstd.compress,
    "joined gzip": lambda data: gzip.compress(data[:99]) + gzip.compress(data[99:]),
    "utf-16 and crlf": lambda data: data.decode().replace("\n", "\r\n").encode("utf-16"),
    "byte-order mark": lambda data: data.decode().encode("utf-8-sig"),
}


def columns(requests):
    numbers = (requests.time, requests.site, requests.object, requests.starts, requests.length)
    return [
        *(column.tolist() for column in (*numbers, requests.object_sizes)),
        requests.object_names,
    ]


def answer(requests):
    return simulate(requests, "hash-lru", Scenario(6 * MIB)).as_json()


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    path = tmp_path_factory.mktemp("clean") / "trace.csv"
    rows = (f"{v.second},{v.site},{v.path},{v.length}\n" for v in VIEWS)
    path.write_text("time,site,object,size\n" + "".join(rows))
    requests = read_trace(path).requests
    assert 0.2 < answer(requests)["byte_hit_ratio"] < 0.9
    return columns(requests), answer(requests)


@pytest.mark.parametrize("form", FORMATS)
def test_every_format_gives_the_same_answer(tmp_path, form, clean):
    for site in SITES:
        write(tmp_path / site, form, [view for view in VIEWS if view.site == site])
    requests = read_trace(tmp_path).requests
    assert (columns(requests), answer(requests)) == clean


@pytest.mark.longer
@pytest.mark.parametrize("form", FORMATS if LONG else ["csv", "caddy", "iis", "oracleGeneral"])
def test_compression_and_encoding_change_nothing(tmp_path, form):
    path = write(tmp_path / "log", form, VIEWS[:20])
    data, expected = path.read_bytes(), columns(read_trace(path).requests)
    for name, save in list(SAVED_AS.items())[: 5 if form == "oracleGeneral" else None]:
        path.write_bytes(save(data))
        assert columns(read_trace(path).requests) == expected, name


@pytest.mark.parametrize("form", WITH_RANGES)
def test_ranges_keep_their_offsets(tmp_path, form):
    views = [View(n, length=MIB, offset=n * MIB, size=500 * MIB) for n in range(500)]
    trace = read_trace(write(tmp_path / "log", form, views))
    assert trace.requests.offset.tolist() == [view.offset for view in views]
    assert trace.apart is None
    assert simulate(trace.requests, "sibling-lru", Scenario(1000 * MIB)).byte_hit_ratio == 0


@pytest.mark.parametrize("form", [name for name in WEB if name != "combined"])
def test_the_same_path_on_two_hosts_is_two_objects(tmp_path, form):
    hosts = ["a.example.org", "b.example.org", "A.Example.ORG"]
    path = write(tmp_path / "log", form, [View(n, host=host) for n, host in enumerate(hosts)])
    requests = read_trace(path).requests
    assert requests.object_names == ["a.example.org/1", "b.example.org/1"]
    assert requests.object.tolist() == [0, 1, 0]
    assert read_trace(path, TraceOptions(host="drop")).requests.object_names == ["/1"]


@pytest.mark.parametrize("form", WEB)
def test_errors_and_uploads_are_left_out_and_counted(tmp_path, form):
    views = [View(0), View(1, code=404), View(2, code=404), View(3, method="POST"), View(4)]
    summary = read_trace(write(tmp_path / "log", form, views)).summary
    assert (summary.requests, summary.bytes) == (2, 2000)
    assert summary.left_out == {"not a GET": 1, "status 404": 2}


@pytest.mark.parametrize("form", WEB[1:])
def test_clients_fall_to_the_same_sites_in_every_format(tmp_path, form):
    views = [View(n, client=f"192.0.2.{n}") for n in range(30)]
    sites = [
        read_trace(
            write(tmp_path / "log", one, views), TraceOptions(sites=4)
        ).requests.site.tolist()
        for one in (form, "combined")
    ]
    assert sites[0] == sites[1]
    assert set(sites[0]) == {0, 1, 2, 3}


def archive(kind):
    data = io.BytesIO()
    if kind == "tar":
        with tarfile.open(fileobj=data, mode="w:gz") as tar:
            tar.addfile(tarfile.TarInfo("access.log"))
    else:
        with zipfile.ZipFile(data, "w") as folder:
            folder.writestr(kind, "")
    return data.getvalue()


UNREADABLE = {
    "zip archive": archive("access.log"),
    "Excel workbook": archive("xl/workbook.xml"),
    "tar archive": archive("tar"),
    "Parquet": b"PAR1\x15\x04",
    "binary data": random.Random(0).randbytes(999),
    "gzip data is damaged or cut short": gzip.compress(FORMATS["squid"](VIEWS))[:-99],
    "zstd data is damaged or cut short": zstd.compress(FORMATS["squid"](VIEWS))[:-99],
    "line 3: the last record has 5 of its 24 bytes": FORMATS["oracleGeneral"](VIEWS)[:53],
    "JSON array": b'[{"time": 1, "url": "/a"}]',
    "JSON spread over many lines": b'{\n "time": 1,\n "url": "/a"\n}',
    "no key for the time among 'when', 'url'.*time-column=KEY": b'{"when": 1, "url": "/a"}',
    "no field for the object": b"#Fields: date time sc-status\n2024-01-31 10:00:00 200",
    "no #Fields line": FORMATS["cloudfront"](VIEWS).split(b"\n", 2)[2],
    "error log": b'2024/01/31 10:00:00 [error] 7#7: *1 failed, server: , request: "GET / HTTP/1.1"',
    "HTML": b"<!DOCTYPE html>\n<title>Sign in</title>",
    "layout of its own": b"1706659200 | GET /a.mp4 | 200",
}


@pytest.mark.parametrize("cause", UNREADABLE)
def test_what_cannot_be_read_is_refused_with_the_true_cause(tmp_path, cause):
    (path := tmp_path / "log").write_bytes(UNREADABLE[cause])
    with pytest.raises(BadInput, match=f"log: .*{cause}"):
        read_trace(path)


@given(
    st.sampled_from(list(FORMATS)),
    st.lists(st.tuples(st.floats(0, 1), st.sampled_from(b'\0\n\t "-/:,{}[9\\\xff')), max_size=4),
)
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, form, damage):
    data = bytearray(FORMATS[form]([View(0), View(1, offset=5, size=2000)]))
    for where, byte in damage:
        data[int(where * (len(data) - 1))] = byte
    (path := tmp_path_factory.getbasetemp() / "damaged").write_bytes(data)
    try:
        requests = read_trace(path, TraceOptions(bad_rows="skip")).requests
    except BadInput as error:
        assert "damaged: " in str(error)
    else:
        assert (requests.length > 0).all()
        assert (requests.starts + requests.length <= requests.object_sizes[requests.object]).all()
