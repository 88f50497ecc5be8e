"""What one viewer may get of what another asked for."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from edge_node.signing import token
from tests.scenarios.edge.conftest import SIGNING_KEY
from tests.support.scripted_origin import Answer, MiB, video


def test_listed_parameters_leave_the_key_yet_reach_the_origin_untouched(origin, edge):
    title = origin.add(video(2 * MiB))
    query = "?token=a%2fb%2B+c~%7e&quality=hd&CMCD=br%3D3200%2Cot%3Dv"

    assert edge.get(title.path + query).body == title.body
    assert {request.target for request in title.requests} == {title.path + query}
    assert edge.get(title.path + "?token=other&quality=hd").body == title.body
    assert title.sent == len(title.body)
    assert edge.get(title.path + "?quality=sd").source != "local"


def test_a_bad_or_expired_token_is_refused_even_on_a_hit(origin, edge):
    title, other = origin.add(b"paid for", folder="/signed"), origin.add(b"x", folder="/signed")
    later = int(time.time()) + 600
    good = token(SIGNING_KEY, title.path, later)
    for _ in range(3):
        assert edge.get(f"{title.path}?{good}").body == b"paid for"

    # The bare path is the cache key, under which the hits above have left a summary.
    assert edge.get(title).status == 403
    for bad in (
        "",
        token("another key", title.path, later),
        token(SIGNING_KEY, title.path, later - 1200),
        token(SIGNING_KEY, other.path, later),
        token(SIGNING_KEY, "", later, scope=other.path),
        good.replace(str(later), str(later + 1)),
    ):
        assert edge.get(f"{title.path}?{bad}").status == 403
    assert edge.get(f"{title.path}?{token(SIGNING_KEY, '', later, '/signed/')}").status == 200
    assert len(title.requests) == 1


@pytest.mark.parametrize("spelling", ["//signed", "/%73igned", "/x/../signed", "/x/%2e%2e/signed"])
def test_another_spelling_does_not_pass_a_signed_prefix(origin, lone, spelling):
    title = origin.add(b"paid for", folder="/signed")
    assert lone.get(title.path.replace("/signed", spelling)).status in (400, 403)


def test_the_sign_command_makes_a_url_that_opens(origin, shared, lone):
    title = origin.add(b"paid for", folder="/signed", name="a%20b.mp4")
    signed = shared.command("sign", title.path.replace("%20", " "), "--lifetime", "5m")
    assert lone.get(signed.stdout.strip()).body == b"paid for"


@pytest.mark.parametrize("always_says_vary", [True, False])
@pytest.mark.parametrize(
    "order", [(None, "https://a", "https://b"), ("https://a", None, "https://b")]
)
def test_each_viewer_gets_its_own_cors_headers(origin, edge, order, always_says_vary):
    def cors(request, answer):
        site = request.headers["Origin"]
        answer.headers["Access-Control-Allow-Origin"] = site
        answer.headers["Vary"] = "Origin" if site or always_says_vary else None

    title = origin.add(video(MiB + 5), tweak=cors)
    for viewer in (edge.beside, edge, edge):
        sent = title.sent
        for site in order:
            got = viewer.get(title, **({"Origin": site} if site else {}))
            assert (got.headers["Access-Control-Allow-Origin"], got.body) == (site, title.body)
    assert title.sent == sent


@pytest.mark.parametrize(
    ("request_field", "reply_fields", "reason"),
    [
        ("Authorization", {}, "authorization"),
        ("User", {"Set-Cookie": "session=1"}, "set-cookie"),
        ("User", {"Cache-Control": "private, max-age=60"}, "private"),
        ("User", {"Cache-Control": "max-age=60, no-store"}, "no-store"),
        ("User", {"Vary": "*"}, "vary-star"),
    ],
)
def test_a_personal_reply_never_reaches_another(origin, edge, request_field, reply_fields, reason):
    def personal(request, _):
        user = request.headers[request_field]
        fields = {"Cache-Control": "max-age=60", "ETag": '"same"', "For": user, **reply_fields}
        return Answer(200, fields, user.encode())

    title = origin.add(b"", tweak=personal)
    edge.beside.get(title, **{request_field: "first"})
    users = [f"user{number}" for number in range(12)]
    with ThreadPoolExecutor(6) as pool:
        replies = list(pool.map(lambda user: edge.get(title, **{request_field: user}), users))

    assert (
        [got.body.decode() for got in replies] == [got.headers["For"] for got in replies] == users
    )
    assert f"not-stored={reason}" in replies[0].cache_status


def test_a_site_that_is_denied_cors_does_not_deny_it_to_others(origin, edge):
    def allow_one(request, answer):
        if request.headers["Origin"] == "https://allowed":
            answer.headers |= {"Access-Control-Allow-Origin": "https://allowed", "Vary": "Origin"}

    title = origin.add(b"segment", tweak=allow_one)
    sites = ("https://denied", "https://denied", "https://allowed", "https://denied")
    granted = [
        edge.get(title, Origin=site).headers["Access-Control-Allow-Origin"] for site in sites
    ]
    assert granted == [None, None, "https://allowed", None]


def test_a_large_private_object_is_served_right_with_ranges(origin, edge):
    title = origin.add(video(3 * MiB), {"Cache-Control": "private"})

    assert edge.get(title, Range="bytes=5-9").body == title.body[5:10]
    assert edge.get(title).body == title.body
    assert edge.get(title, Range="bytes=-9").body == title.body[-9:]


def test_a_cookie_on_a_304_goes_to_its_viewer_alone(origin, edge):
    title = origin.add(b"playlist", {"Cache-Control": "no-cache"})
    edge.get(title)
    title.tweak = lambda request, answer: answer.headers.update(
        {"Set-Cookie": request.headers["User"]}
    )

    assert edge.get(title, User="mine").headers["Set-Cookie"] == "mine"
    assert edge.get(title).headers["Set-Cookie"] is None


def test_a_viewer_whom_the_origin_refuses_does_not_spoil_the_object(origin, edge):
    def needs_token(request, _):
        return (
            None
            if request.target.endswith("good")
            else Answer(403, {"Cache-Control": "max-age=60"})
        )

    title = origin.add(video(2 * MiB), tweak=needs_token)
    edge.get(f"{title.path}?token=good", Range="bytes=0-0")

    assert edge.get(f"{title.path}?token=bad", Range=f"bytes={MiB}-").status == 403
    assert edge.get(f"{title.path}?token=bad", Cache_Control="no-cache").status == 403
    assert edge.get(f"{title.path}?token=good").body == title.body
    assert title.sent == len(title.body)


def test_drop_cookies_makes_a_sticky_origin_cacheable(origin, lone):
    title = origin.add(b"segment", {"Set-Cookie": "server=7"}, folder="/sticky")

    assert lone.get(title, Cookie="a=b").headers["Set-Cookie"] is None
    assert lone.get(title).source == "local"
    assert [request.headers["Cookie"] for request in title.requests] == [None]
