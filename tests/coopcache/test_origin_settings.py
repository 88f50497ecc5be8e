from pathlib import Path

import pytest

from coopcache.config import build_cluster
from coopcache.config.origin import S3
from coopcache.config.sites import Sites
from coopcache.errors import BadInput
from coopcache.operate.check import check
from coopcache.origins import sigv4
from edge_node.command import edge
from edge_node.http.request import Refusal
from edge_node.presentation import presented
from edge_node.routes import Routes
from testbed.cluster_file import write_cluster_file

URL = "http://127.0.0.1:9"
BUCKET = {"region": "eu-west-1", "access_key": "id", "secret_key": "hunter2"}
SITES = [
    {"url": f"{URL}/all"},
    {"url": f"{URL}/shared", "prefix": "/shared/"},
    {"url": f"{URL}/ab", "viewer_hosts": ["A.example", "b.example:8001"]},
    {"url": f"{URL}/api", "viewer_hosts": ["a.example"], "prefix": "/api/"},
]


def cluster_of(origins, folder=Path(), **tables):
    node = {"name": "e1", "listen": "8001", "capacity": "1MiB"}
    return build_cluster({"origin": origins, "edge": [node], **tables}, folder)


def test_the_signature_is_the_one_in_the_s3_api_reference():
    """The GET Object example of AWS's "Signature Calculations for the Authorization Header"."""
    keys = S3(
        region="us-east-1",
        access_key="AKIAIOSFODNN7EXAMPLE",
        secret_key="wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY",
    )
    fields = {"host": "examplebucket.s3.amazonaws.com", "range": "bytes=0-9"}
    assert sigv4.signed(keys, "GET", "/test.txt", fields, 1369353600)["authorization"] == (
        "AWS4-HMAC-SHA256 Credential=AKIAIOSFODNN7EXAMPLE/20130524/us-east-1/s3/aws4_request,"
        "SignedHeaders=host;range;x-amz-content-sha256;x-amz-date,"
        "Signature=f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41"
    )
    assert sigv4.canonical_path("/test$file.text") == "/test%24file.text"
    assert sigv4.canonical_path("/a%20b//%7e+%c3%a9") == "/a%20b//~%2B%C3%A9"


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"backups": URL}, r"backups: write a \[list\]"),
        ({"backups": ["media2.example"]}, "backups.0: .* is not an HTTP URL"),
        ({"follow_redirects": ["store.example"]}, "is not HOST:PORT"),
        ({"follow_redirects": ["https://store.example:443"]}, "is not HOST:PORT"),
        ({"viewer_hosts": ["*.example"]}, "write each in full"),
        ({"viewer_hosts": ["https://a.example"]}, "is not a host name"),
        ({"proxy": "socks5://me:hunter2@proxy.example:1080"}, 'proxy: write "http://HOST:PORT"'),
        ({"headers": ["X-Key: hunter2"]}, "headers: write a table"),
        ({"headers": {"X-Key": "hunter2\r\nX: y"}}, "headers.X-Key: write one line"),
        ({"headers": {"X Key": "hunter2"}}, "is not a header's name"),
        ({"headers": {"Host": "a"}}, "use the key host"),
        ({"response_headers": {"Content-Length": "1"}}, "sets the header Content-Length itself"),
        ({"s3": BUCKET | {"regoin": "a"}}, "did you mean 'region'"),
        ({"s3": BUCKET | {"secret_key": {"file": "absent.key"}}}, "absent.key"),
        ({"s3": BUCKET, "headers": {"Authorization": "hunter2"}}, "s3 sets the Authorization"),
        ({"signing_key": []}, "signing_key: the list is empty"),
        ({"signing_key": ["long enough", "hunter2"]}, "signing_key: a secret needs 8"),
    ],
)
def test_a_bad_setting_is_named_and_no_secret_is(keys, cause):
    with pytest.raises(BadInput, match=cause) as refusal:
        cluster_of([{"url": URL, **keys}])
    assert "hunter2" not in str(refusal.value)


def test_secrets_come_from_files_and_are_never_shown(tmp_path):
    (tmp_path / "key").write_bytes(b"\xef\xbb\xbfhunter22\r\n")
    secret = {"file": "key"}
    keys = {"headers": {"X-Key": secret}, "signing_key": [secret, "the old key"]}
    keys |= {"s3": BUCKET | {"secret_key": secret}, "proxy": "http://me:hunter22@proxy.example"}
    cluster = cluster_of([{"url": URL, **keys}], tmp_path)
    assert cluster.origins[0].signing_keys == ("hunter22", "the old key")
    assert "hunter22" not in repr(cluster) + cluster.model_dump_json()


def test_check_warns_of_what_opens_objects_to_everybody(tmp_path, capsys):
    signed = {"url": URL, "viewer_hosts": ["a.example"], "signing_key": "long enough"}
    check(write_cluster_file(tmp_path, [{"url": URL, "ignore_query": ["X-Amz-*"]}, signed]))
    printed = capsys.readouterr().out
    assert "ignore_query covers X-Amz-Signature" in printed
    assert "/ serves the same objects, and has no signing_key" in printed


@pytest.mark.parametrize(
    ("host", "path", "url", "key"),
    [
        ("a.example", "/x", "/ab/x", "/./a.example/x"),
        ("B.EXAMPLE.:80", "/x", "/ab/x", "/./a.example/x"),
        ("other.example", "/x", "/all/x", "/x"),
        ("other.example", "http://a.example/x", "/ab/x", "/./a.example/x"),
        ("a.example", "/shared/x", "/shared/shared/x", "/shared/x"),
        ("a.example", "/api/x", "/api/api/x", "/./a.example/api/x"),
        ("b.example", "/api/x", "/ab/api/x", "/./b.example/api/x"),
    ],
)
def test_another_edge_finds_the_same_origin_and_key(host, path, url, key):
    routes = Routes(cluster_of(SITES).origins)
    for_viewer = routes.resolve(path, host)
    for target in (for_viewer, routes.resolve(for_viewer.raw)):
        assert (target.url, target.key) == (URL + url, key)
    with pytest.raises(Refusal):
        routes.resolve("/./a.example/x", host)


@pytest.mark.parametrize(
    ("raw", "trimmed"),
    [
        ("/x?CMCD=a", "/x"),
        ("/x?v=1&CMCD=a&w=2", "/x?v=1&w=2"),
        ("/x?utm_a=1&CMCD", "/x?utm_a=1"),
        ("/x?expires=1&CMCD=a", "/x?expires=1"),
        ("/x?CMCD=a#b", "/x?CMCD=a#b"),
    ],
)
def test_a_hit_drops_only_the_parameters_that_no_origin_needs(raw, trimmed):
    origins = [
        {"url": URL, "ignore_query": ["CMCD", "utm_*", "exp*"]},
        {"url": URL, "prefix": "/s/", "ignore_query": ["CMCD", "exp*"], "signing_key": "k" * 32},
    ]
    assert Routes(cluster_of(origins).origins).trimmed(raw) == trimmed


def test_a_path_is_on_every_site_and_a_url_on_one():
    sites = Sites(cluster_of(SITES).origins)
    assert sites.every_name("/x") == ["/x", "/./a.example/x"]
    assert sites.every_name("/./b.example/x") == ["/./b.example/x", "/./a.example/x"]
    assert sites.every_name("/./a.example/", prefix=True) == ["/./a.example/", "/shared/"]
    assert sites.every_name("/", prefix=True) == ["/"]
    with pytest.raises(BadInput, match=r"duplicate origin prefix 'b.example/'"):
        cluster_of([*SITES, {"url": URL, "viewer_hosts": ["b.example"]}])


def test_a_qos_rule_holds_on_every_site_unless_it_names_one():
    rule = {"prefix": "/news/", "bounds": {"e1": 0}, "paths": ["/news/a"]}
    everywhere, one = (cluster_of(SITES, qos=[rule | on]).qos for on in ({}, {"host": "b.example"}))
    assert [path for each in everywhere for path in each.paths] == [
        "/news/a",
        "/./a.example/news/a",
    ]
    assert [path for each in one for path in each.paths] == ["/./a.example/news/a"]
    assert cluster_of(SITES, qos=everywhere).qos == everywhere
    with pytest.raises(BadInput, match=r"in no .* viewer_hosts"):
        cluster_of(SITES, qos=[rule | {"host": "c.example"}])


@pytest.mark.parametrize(
    ("sent", "seen"),
    [
        (f"{URL}/base/b?c=d#t=5", "/mounted/b?c=d#t=5"),
        ("http://media.example:9/base/b", "/mounted/b"),
        ("http://mirror.example/b", "/mounted/b"),
        ("/base/b", "/mounted/b"),
        ("b", "b"),
        (f"{URL}/base//elsewhere.example/", "/mounted//elsewhere.example/"),
        ("http://root.example//elsewhere.example/", "/.//elsewhere.example/"),
        ("http://root.example/\\elsewhere.example/", "/%5Celsewhere.example/"),
        (f"{URL}/outside", f"{URL}/outside"),
        ("https://media.example/base/a", "https://media.example/base/a"),
        ("http://[bad", "http://[bad"),
    ],
)
def test_location_leads_back_to_the_edge(sent, seen):
    mounted = {"url": f"{URL}/base", "prefix": "/mounted/", "strip_prefix": True}
    mounted |= {"host": "media.example", "backups": ["http://mirror.example"]}
    routes = Routes(cluster_of([mounted, {"url": "http://root.example"}]).origins)
    target = routes.resolve("/mounted/a", "")
    assert presented(routes.sites, target, 302, [("Location", sent)]) == [("Location", seen)]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"header": ["X-Key=hunter2"]}, '--header: write "NAME: VALUE"'),
        ({"response_header": ["Content-Length: 1"]}, "--response-header: the edge sets"),
        ({"header": ["X-Key: ${COOPCACHE_UNSET}"]}, "COOPCACHE_UNSET is not set"),
        ({"backup": ["mirror"]}, "--backup: 'mirror' is not an HTTP URL"),
        ({"override": ["*.mp4=soon"]}, "--override: '.*' is not PATTERN=TIME"),
        ({"lifetime": ["1h"]}, "--lifetime: '1h' is not PATTERN=TIME"),
        ({"s3_region": "eu-west-1"}, "AWS_ACCESS_KEY_ID is not set"),
    ],
)
def test_a_lone_edge_names_the_flag_that_is_wrong(monkeypatch, flags, cause):
    monkeypatch.delenv("AWS_ACCESS_KEY_ID", raising=False)
    with pytest.raises(BadInput, match=cause):
        edge(origin=URL, **flags)
