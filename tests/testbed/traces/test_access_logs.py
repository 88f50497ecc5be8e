import gzip

import pytest

from coopcache.errors import BadInput
from testbed.traces import TraceOptions, load_trace, read_trace


def entry(second, request="GET /a.mp4 HTTP/1.1", status=200, sent=1000, tail=' "-" "vlc"', host=1):
    when = f"[01/Feb/2024:10:00:{second:02} +0100]"
    return f'10.0.0.{host} - - {when} "{request}" {status} {sent}{tail}\n'


def write(path, *entries):
    path.write_text("".join(entries))
    return path


def test_common_combined_and_virtual_host_formats(tmp_path):
    log = write(
        tmp_path / "access.log",
        entry(0, tail=""),
        entry(2, "GET /b.mp4?start=5 HTTP/2.0", sent=50),
        "example.org:443 " + entry(7, "GET http://example.org/a.mp4 HTTP/1.1", sent=4000),
    )
    requests = read_trace(log).requests
    assert requests.time.tolist() == [0, 2, 7]
    assert requests.length.tolist() == [1000, 50, 4000]
    assert requests.object_names == ["/a.mp4", "/b.mp4?start=5"]
    assert requests.object_sizes.tolist() == [4000, 50]
    assert read_trace(log, TraceOptions(query="drop")).requests.object_names[1] == "/b.mp4"


def test_the_edge_log_gives_site_and_size_that_a_viewer_cannot_forge(tmp_path):
    forged = r' "-" "x\" site=evil source=local size=9 seconds=0.1"'
    log = write(
        tmp_path / "edge.log",
        entry(0, tail=forged + " site=e1 source=peer size=5000 seconds=0.012"),
        entry(1, "GET /b HTTP/1.1", tail=' "-" "-" site=e2 source=origin size=- seconds=1.5'),
        entry(2, tail=forged),
    )
    requests = read_trace(log).requests
    assert [requests.site_names[site] for site in requests.site] == ["e1", "e2", "edge.log"]
    assert requests.object_sizes.tolist() == [5000, 1000]
    assert requests.length.tolist() == [1000] * 3


def test_lines_that_are_not_views_are_counted_aloud(tmp_path, capsys):
    others = [entry(1, status=404), entry(2, status=404), entry(3, "POST / HTTP/1.1")]
    others += [entry(4, r"\x16\x03", 400), entry(5, sent="-")]
    assert len(load_trace(write(tmp_path / "a.log", entry(0), *others), None, 1)) == 1
    assert [line.partition("a.log: ")[2] for line in capsys.readouterr().err.splitlines()] == [
        "2 lines from line 2: left out: status 404",
        "2 lines from line 4: left out: not a GET",
        "line 6: left out: no bytes",
    ]


def test_a_torn_line_is_named(tmp_path):
    log = write(tmp_path / "a.log", entry(0), entry(1)[:50])
    with pytest.raises(BadInput, match=r"a.log: line 2: .*bad-rows=skip"):
        read_trace(log)
    assert len(read_trace(log, TraceOptions(bad_rows="skip")).requests) == 1


def test_each_file_is_a_site_and_rotated_files_belong_to_it(tmp_path):
    rotated = tmp_path / "north.log.2.gz"
    rotated.write_bytes(gzip.compress(entry(0).encode()))
    logs = [write(tmp_path / "north.log", entry(9)), write(tmp_path / "south.log", entry(4))]
    requests = read_trace([*logs, rotated, write(tmp_path / "south.log.1")]).requests
    assert (requests.time.tolist(), requests.site.tolist()) == ([0, 4, 9], [0, 1, 0])


def test_clients_can_be_spread_over_sites(tmp_path):
    log = write(tmp_path / "a.log", *(entry(n, host=n % 30) for n in range(60)))
    requests = read_trace(log, TraceOptions(sites=3)).requests
    assert requests.site_names == ["s1", "s2", "s3"]
    assert requests.site[:30].tolist() == requests.site[30:].tolist()
