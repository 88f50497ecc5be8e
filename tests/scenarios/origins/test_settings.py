"""Origins as people deploy them: storage, secrets, sites, mirrors and proxies."""

import itertools
import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.scenarios.origins.conftest import CHUNK, SECRET
from tests.support.scripted_origin import Answer, video
from tests.support.viewer import Viewer
from tests.support.waiting import wait_for

FILM = video(3 * CHUNK)
PLAYLIST = b"#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\nfirst.ts\n#EXT-X-ENDLIST\n"


def moved(location, **headers):
    return lambda request, answer: Answer(302, {"Location": location(), **headers})


def twin(server, title, body):
    """Serves another body at the same path."""
    made = server.add(body)
    server.titles[title.path], made.path = made, title.path
    return made


@pytest.mark.parametrize("control", ["no-store", "private, max-age=300"])
def test_a_redirect_to_storage_is_followed_once_for_all_viewers(origin, other, edge, control):
    stored, tokens = other.add(FILM), itertools.count()
    link = moved(lambda: f"{other.url}{stored.path}?t={next(tokens)}", **{"Cache-Control": control})
    title = origin.add(b"", folder="/stored", tweak=link)
    with ThreadPoolExecutor(4) as viewers:
        assert {got.body for got in viewers.map(edge.get, [title] * 8)} == {FILM}
    assert stored.sent == len(FILM)


def test_storage_is_told_no_secret_and_other_redirects_go_to_the_viewer(origin, other, edge):
    stored = other.add(FILM)
    title = origin.add(b"", folder="/stored", tweak=moved(lambda: other.url + stored.path))
    assert edge.get(title, Cookie="a=b", Authorization="Bearer c", X_Key="mine").body == FILM
    assert {request.headers["X-Key"] for request in title.requests} == {SECRET}
    assert not {"X-Key", "Cookie", "Authorization"} & {
        name.title() for request in stored.requests for name in request.headers
    }
    stored.tweak = moved(lambda: "http://elsewhere.invalid/a")
    assert edge.get(title).headers["Location"] == "http://elsewhere.invalid/a"
    stored.tweak = moved(lambda: stored.path)
    assert edge.get(title).status == 502


def test_a_private_redirect_is_not_shared_between_cookies(origin, other, edge):
    own = {name: other.add(name.encode()) for name in ("u=ann", "u=bob")}

    def to_their_own(request, answer):
        location = other.url + own[request.headers["Cookie"]].path
        return Answer(302, {"Location": location, "Cache-Control": "private"})

    title = origin.add(b"", folder="/stored", tweak=to_their_own)
    assert [edge.get(title, Cookie=name).body.decode() for name in own] == list(own)


def test_public_storage_does_not_open_what_the_origin_gave_for_a_password(origin, other, edge):
    stored = other.add(b"paid for", {"Cache-Control": "public, max-age=60"})

    def to_members(request, answer):
        known = request.headers["Authorization"] == "Bearer a"
        return Answer(302, {"Location": other.url + stored.path}) if known else Answer(401)

    title = origin.add(b"", folder="/stored", tweak=to_members)
    assert edge.get(title, Authorization="Bearer a").body == b"paid for"
    assert [edge.get(title, Authorization="Bearer b").status, edge.get(title).status] == [401] * 2


def test_a_redirect_to_the_origin_itself_leads_back_to_the_edge(origin, edge):
    film = origin.add(FILM)
    lasting = {"Cache-Control": "max-age=60"}
    title = origin.add(b"", tweak=moved(lambda: f"{origin.url}{film.path}?a=b", **lasting))
    assert [edge.get(title).headers["Location"] for _ in range(2)] == [f"{film.path}?a=b"] * 2


def test_headers_reach_the_origin_and_response_headers_the_viewer(origin, edge):
    title = origin.add(FILM, {"Access-Control-Allow-Origin": "a", "X-Internal": 1}, folder="/keyed")
    for _ in range(3):
        got = edge.get(title, X_Key="forged", X_Unwanted="1")
        assert (got.body, got.headers.get_all("Access-Control-Allow-Origin")) == (FILM, ["*"])
        assert "X-Internal" not in got.headers
    seen = {(*r.headers.get_all("X-Key"), r.headers["X-Unwanted"]) for r in title.requests}
    assert seen == {(SECRET, None)}
    assert edge.get("/keyed/absent").headers["Access-Control-Allow-Origin"] == "*"


@pytest.mark.parametrize("size", [100, 3 * CHUNK])
def test_no_store_is_explained_at_any_size_and_can_be_overridden(origin, edge, size):
    kept, passed = (
        origin.add(video(size), {"Cache-Control": "no-store"}, folder="/overridden", name=name)
        for name in ("a.mp4", "a.bin")
    )
    for _ in range(3):
        assert edge.get(kept).body == kept.body
        got = edge.get(passed)
        assert (got.body, "not-stored=no-store" in got.cache_status) == (passed.body, True)
    assert kept.sent == size


def test_two_sites_with_the_same_paths_each_get_their_own(origin, other, cluster, edge):
    first = origin.add(FILM)
    second = twin(other, first, video(len(FILM), seed=1))
    for viewer in (edge, edge, edge, Viewer(cluster.url(edge.name.replace("child", "parent")))):
        assert viewer.get(first, Host="a.example").body == first.body
        for host in ("b.example", "WWW.B.example:8443"):
            assert viewer.get(first, Host=host).body == second.body
    assert first.sent == second.sent == len(FILM)


def test_commands_work_on_one_site_or_on_all(origin, other, cluster):
    first = origin.add(b"first site", name="first.ts")
    second = twin(other, first, b"second site")
    index = other.add(PLAYLIST)
    folder = first.path.removesuffix("first.ts")
    other.titles[f"{folder}index.m3u8"] = index
    url, child = f"http://www.b.example{first.path}", Viewer(cluster.url("child"))

    def run(*arguments):
        done = cluster.command(*arguments, "--json")
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    def fetched():
        assert child.get(first).body == first.body
        assert child.get(first, Host="b.example").body == second.body
        return len(first.requests), len(second.requests)

    run("preload", url.replace("first.ts", "index.m3u8"), "--edge", "child")
    found = run("locate", url)
    assert (found["length"], found["edges"]["child"]) == (len(second.body), [0])
    assert fetched() == (1, 1)
    run("purge", "--prefix", f"http://www.b.example{folder}")
    assert fetched() == (1, 2)
    run("purge", first.path)
    assert fetched() == (2, 3)


def test_a_mirror_serves_while_the_origin_is_down(other, edge):
    title = other.add(FILM, folder="/dead")
    assert edge.get(title).body == FILM
    assert edge.get(title, "POST", b"a form").status == 200
    assert {request.headers["X-Key"] for request in title.requests} == {SECRET}


def test_an_ailing_origin_is_left_alone_and_then_used_again(origin, other, edge):
    def both(tweak=None):
        title = origin.add(b"origin", folder="/ailing", tweak=tweak)
        twin(other, title, b"mirror")
        return title

    def hang_up(request, answer):
        return Answer(body=[], raw=True, close=True)

    assert edge.get(both(lambda request, answer: Answer(503))).body == b"mirror"
    assert edge.get(both(lambda request, answer: Answer(404))).status == 404
    assert edge.get(both(hang_up)).body == b"mirror"
    assert edge.get(spared := both(hang_up)).body == b"mirror"
    assert "GET" not in [request.method for request in spared.requests]
    wait_for(lambda: edge.get(both()).body == b"origin")


def test_an_origin_is_reached_through_a_proxy(servers, edge):
    for server, folder in ((servers.origin, "/proxied"), (servers.secure, "/tunnelled")):
        assert edge.get(server.add(FILM, folder=folder)).body == FILM
    assert not any("Proxy-Authorization" in request.headers for request in servers.secure.log)
    assert edge.get(servers.origin.add(FILM, folder="/shut-out")).status == 502


def test_preload_reads_playlists_as_an_edge_would(servers, cluster):
    stored = servers.other.add(PLAYLIST)
    link = moved(lambda: servers.other.url + stored.path)
    playlists = [
        servers.origin.add(b"", folder="/stored", name="a.m3u8", tweak=link),
        servers.other.add(PLAYLIST, folder="/dead", name="a.m3u8"),
        servers.secure.add(PLAYLIST, folder="/tunnelled", name="a.m3u8"),
        servers.origin.add(PLAYLIST, folder="/bucket", name="a.m3u8"),
    ]
    listed = cluster.command("preload", "--dry-run", *(each.path for each in playlists))
    assert listed.stdout.split()[1::2] == [p.path.replace("a.m3u8", "first.ts") for p in playlists]
    assert playlists[0].requests[0].headers["X-Key"] == SECRET
    assert "X-Key" not in stored.requests[0].headers
    assert playlists[3].requests[0].headers["Authorization"].startswith("AWS4-HMAC-SHA256 ")


def test_a_bucket_is_signed_for_reads_of_objects_and_for_nothing_else(origin, cluster, edge):
    title = origin.add(b"film", folder="/bucket")
    assert edge.get(f"{title.path}?acl", X_Amz_Request_Payer="requester").body == b"film"
    edge.get(title, "DELETE")
    read, write = title.requests
    assert (read.target, read.headers["X-Amz-Request-Payer"]) == (title.path, None)
    assert "Credential=id/" in read.headers["Authorization"]
    assert "Authorization" not in write.headers

    explanation = b"<Error><Code>SignatureDoesNotMatch</Code><AWSAccessKeyId>id</AWSAccessKeyId>"
    refused = origin.add(b"", folder="/bucket", tweak=lambda *_: Answer(403, body=explanation))
    got = edge.get(refused)
    assert (got.status, got.body, got.complete) == (403, b"", True)


def test_a_write_invalidates_what_it_names_on_its_own_site(origin, other, cluster):
    first, lone = origin.add(b"first"), Viewer(cluster.url("lone"))
    second = twin(other, first, b"second")
    form = other.add(b"", tweak=lambda *_: Answer(201, {"Location": other.url + first.path}))
    for _ in range(2):
        assert [lone.get(first, Host=h).body for h in ("a", "b.example")] == [b"first", b"second"]
        assert lone.get(form, "POST", b"a", Host="b.example").headers["Location"] == first.path
    assert (len(first.requests), len(second.requests)) == (1, 2)
