import pytest

from coopcache.config import load_cluster
from coopcache.errors import BadInput
from coopcache.ids import chunk_id
from coopcache.model.topology import (
    Topology,
    domain_of,
    format_address,
    parse_address,
    shared_levels,
)
from coopcache.text.units import parse_duration, parse_rate, parse_size

FILE = """\
[cluster]
policy = "pa"  # caf\u00e9
chunk_size = "1MiB"

[[origin]]
url = "http://127.0.0.1:9000/"

[[edge]]
name = "e1"
listen = "127.0.0.1:8001"
peer = "127.0.0.1:8101"
capacity = "2GiB"
iccb_up = "5Mbit/s"

[[edge]]
name = "e2"
listen = "8002"
peer = "127.0.0.1:8102"
capacity = 0
parent = "e1"
"""


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "cluster.toml").write_bytes(text.encode(encoding))
    return load_cluster(tmp_path / "cluster.toml")


def test_a_file_is_read_with_its_defaults(tmp_path):
    cluster = load(tmp_path, FILE)
    first, second = cluster.edges
    assert (first.capacity, first.iccb_up, str(second.listen)) == (2**31, 625_000, "127.0.0.1:8002")
    assert cluster.node_dir("e1") == tmp_path / "state" / "e1"
    assert cluster.topology.ancestors("e2") == ["e1"]
    dumped = cluster.model_dump()["edges"][1]
    assert (dumped["listen"], dumped["tls"]) == ("127.0.0.1:8002", None)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_file_as_windows_saves_it_is_the_same(tmp_path, encoding):
    assert load(tmp_path, FILE.replace("\n", "\r\n"), encoding) == load(tmp_path, FILE)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("capacity = 0", "capacty = 0", r"\[\[edge\]\] e2, capacty: unknown key.*'capacity'"),
        ("[cluster]", "[clustre]", "clustre: unknown key; did you mean 'cluster'"),
        ('"2GiB"', '"2 gigs"', "e1, capacity: '2 gigs' has no known unit"),
        ('"2GiB"', '"-2GiB"', "e1, capacity: .* zero or more"),
        ('"2GiB"', "2GiB", "line 12.*quotes"),
        ('"2GiB"', "\u201c2GiB\u201d", "line 12.*curly"),
        ('"5Mbit/s"', "5000", "e1, iccb_up: '5000' has no known unit"),
        ('"e2"', '"E1"', "duplicate node name 'e1'"),
        ('"e2"', '"../e2"', "not a usable name"),
        ('"8002"', '"8001"', "e1's listen and e2's listen both use 127.0.0.1:8001"),
        ('"8002"', '"host:99999"', "e2, listen: .* 1 to 65535"),
        ('name = "e1"', 'name = "e1"\nparent = "e2"', "parent cycle e1 -> e2 -> e1"),
        ('parent = "e1"', 'parent = "e9"', "parent 'e9' is not an edge"),
        ('"pa"', '"best"', r"\[cluster\] policy: 'best' is not known"),
        ('"8002"', '["8002", "8001"]', "e1's listen and e2's listen number 2 both use"),
        ('"8002"', "[]", "e2, listen: the list is empty"),
        ("capacity = 0", "capacity = 0\nstore = 5", "e2, store: write a path, in quotes$"),
        ("capacity = 0", 'capacity = 0\ntls = { cert = "a" }', "e2, tls.key: missing"),
        ("capacity = 0", 'capacity = 0\ntls = [{ crt = "a" }]', "e2, tls.0.crt: .*'cert'"),
        ("[[origin]]", "[origin]", "double brackets"),
        ('"http://127.0.0.1:9000/"', '"127.0.0.1:9000"', "url: .* not an HTTP URL"),
        ("[cluster]", "[cluster]\nversion = 2", "reads version 1"),
        ("[cluster]", '[cluster]\nsecret = "${NOT_SET}"', "NOT_SET is not set"),
        ("capacity = 0", 'capacity = 0\niccb_burst = "1KiB"', "iccb_burst is below chunk_size"),
    ],
)
def test_a_mistake_is_named_with_its_place(tmp_path, old, new, message):
    with pytest.raises(BadInput, match=f"cluster.toml: .*{message}"):
        load(tmp_path, FILE.replace(old, new))


def test_secrets_come_from_the_environment_or_a_file_and_are_not_shown(tmp_path, monkeypatch):
    monkeypatch.setenv("SECRET", "from outside")
    (tmp_path / "secret").write_text("from outside\n")
    for written in ('"${SECRET}"', '{ file = "secret" }', '"${NOT_SET:-from outside}"'):
        cluster = load(tmp_path, FILE.replace("[cluster]", f"[cluster]\nsecret = {written}"))
        assert cluster.settings.secret.get_secret_value() == "from outside"
        assert "from outside" not in repr(cluster)


def test_units():
    assert [parse_size(text) for text in ("7", "1.5 KiB", "2GB", "1mib")] == [7, 1536, 2e9, 2**20]
    rates = ("0", "8Mbit/s", "8 Mbps", "8Mb/s", "1MB/s", "2MiB/s")
    assert [parse_rate(text) for text in rates] == [0, 1e6, 1e6, 1e6, 1e6, 2**21]
    assert [parse_duration(text) for text in ("2", "250ms", "5m", "1d")] == [2, 0.25, 300, 86400]


def test_chunk_ids_never_change():
    assert [chunk_id("/film.mp4", index) for index in (0, 1)] == [
        0xE2300129F594EAB7,
        0x80677AE374DF66CC,
    ]


def test_derived_addresses_follow_the_tree_and_outlast_a_join():
    parents = {"r1": None, "r2": None, "a": "r1", "b": "r1", "c": "r2"}
    tree = Topology(parents)
    a, b, c = (tree.addresses[name] for name in "abc")

    assert (shared_levels(a, b), shared_levels(a, c), shared_levels(a, a)) == (1, 0, 4)
    assert tree.entrance(domain_of(a)) == "r1"
    assert (tree.distance("a", "b"), tree.distance("a", "c")) == (2, 4)
    assert Topology(parents | {"0": "r1"}).addresses.items() > tree.addresses.items()
    assert parse_address(format_address(a)) == a
