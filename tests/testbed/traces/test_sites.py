"""Which files and rows make one site."""

import gzip
from pathlib import Path

import pytest

from coopcache.errors import BadInput
from testbed.traces import TraceOptions, read_trace
from testbed.traces.paths import find_files
from tests.support.trace_formats import FORMATS, View, write

ONE_SERVER = [
    "a.log a.log.1 a.log.2.gz a.log.10.zst a.log.old",
    "access.log access.log-20240131 access.log-20240201.xz access.log.2024-02-02",
    "access_log.1706659200 access_log.1706745600.bz2",
    "a.log a.1.log a-2024-01-31.log a-2024-01-31T10-00-00.000.log.gz a.2024-02.log",
    "u_ex240131.log u_ex24020110.log",
    "E2AB.2024-01-31-18.a1b2c3d4.gz E2AB.2024-02-01-09.00ff00ff.gz",
    "2024-01-31-18-00-05-0A1B2C3D4E5F6A7B 2024-01-31-19-10-00-FFFF000011112222",
    "20240131/20240131T180000Z_20240131T180100Z_9c3a01bf.log.gz "
    "20240201/20240201T000000Z_20240201T000100Z_00aa11bb.log.gz",
    "2024/01/31/a.log 2024/02/01/a.log",
]
SEVERAL = "a.log b.log edge1.log edge2.log edge-3.log edge-4.log e.1.log e.2.log 10.0.0.1 10.0.0.2"


@pytest.mark.parametrize("names", ONE_SERVER)
def test_rotation_makes_no_new_server(names):
    files = find_files([Path(site, name) for site in ("x", "y") for name in names.split()])
    assert len({file.server for file in files}) == 2


def test_servers_with_like_names_stay_apart():
    names = [*SEVERAL.split(), "web.log", "web-1.log", "web_2.log"]
    assert len({file.server for file in find_files(list(map(Path, names)))}) == len(names)


@pytest.mark.parametrize("given", [["."], ["*"], ["**/*.log*"], [".", "a.log", "b.log.1"]])
def test_a_folder_or_a_pattern_is_merged_in_time_order(tmp_path, given):
    for site, name in enumerate("ab"):
        write(tmp_path / f"{name}.log", "combined", [View(20 + site)])
        write(tmp_path / f"{name}.log.1", "combined", [View(10 + site)])
        (tmp_path / f"{name}.log.2.gz").write_bytes(
            gzip.compress(FORMATS["combined"]([View(site)]))
        )
    (tmp_path / "error.log").write_text("2024/01/31 10:00:00 [notice] 1#1: start worker\n")
    trace = read_trace([tmp_path / name for name in given])
    assert trace.requests.time.tolist() == [0, 1, 10, 11, 20, 21]
    assert trace.requests.site.tolist() == [0, 1] * 3
    (note,) = trace.notes
    assert "passed over" in note and "error log" in note


def test_a_file_beside_its_compressed_copy_is_noted(tmp_path):
    log = write(tmp_path / "a.log.1", "squid", [View(0)])
    (tmp_path / "a.log.1.gz").write_bytes(gzip.compress(log.read_bytes()))
    assert "a copy counts requests twice" in read_trace(tmp_path).notes[0]


def test_an_empty_folder_or_a_pattern_without_a_match_is_named(tmp_path):
    for given, cause in ((".", "the folder has no files"), ("*.log", "no file matches")):
        with pytest.raises(BadInput, match=cause):
            read_trace(tmp_path / given)


def test_letter_case_makes_no_second_site(tmp_path):
    views = [View(n, site) for n, site in enumerate(["paris", "Paris", "Oslo", "PARIS"])]
    trace = read_trace(write(tmp_path / "a.csv", "csv", views))
    assert trace.summary.sites == {"Oslo": 1, "PARIS": 3}
    assert trace.notes == ["'PARIS' and 'Paris' and 'paris' are taken as one site"]


@pytest.mark.parametrize(
    ("form", "cause"),
    [("combined", "one client"), ("csv", "names none"), ("oracleGeneral", "names none")],
)
def test_sites_that_cannot_be_made_by_client_are_refused_or_dealt(tmp_path, form, cause):
    path = write(tmp_path / "log", form, [View(n) for n in range(40)])
    with pytest.raises(BadInput, match=f"sites=4 .*{cause}.*split-by=request"):
        read_trace(path, TraceOptions(sites=4))
    dealt = read_trace(path, TraceOptions(sites=4, split_by="request"))
    assert dealt.summary.sites == {"s1": 10, "s2": 10, "s3": 10, "s4": 10}


def test_too_few_clients_are_noted(tmp_path):
    path = write(tmp_path / "log", "squid", [View(n, client=f"::{n % 2}") for n in range(9)])
    assert "sites=40 gives 2 sites" in read_trace(path, TraceOptions(sites=40)).notes[0]
