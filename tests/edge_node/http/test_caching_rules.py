import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from coopcache.config.origin import Lifetime
from edge_node.http.fields import Fields, parse_date
from edge_node.http.freshness import assess, initial_age, why_not_stored
from edge_node.http.ranges import parse_range, resolve

DATE, NOW = "Sun, 06 Nov 1994 08:49:37 GMT", 784111777
DAY_BEFORE = "Sat, 05 Nov 1994 08:49:37 GMT"


def fields(**given):
    return Fields({"Date": DATE} | {name.replace("_", "-"): text for name, text in given.items()})


def test_the_three_forms_of_date_and_no_other():
    forms = (DATE, "Sunday, 06-Nov-94 08:49:37 GMT", "Sun Nov  6 08:49:37 1994")
    assert set(map(parse_date, forms)) == {NOW}
    assert set(map(parse_date, ("0", DATE.replace("GMT", "UTC"), DATE.replace("Nov", "Xyz")))) == {
        None
    }


@pytest.mark.parametrize(
    ("path", "given", "default", "lifetime"),
    [
        ("/a", {"Cache_Control": "max-age=5, s-maxage=7"}, 60, 7),
        ("/a", {"Cache_Control": 'x="max-age=9", MAX-AGE=005'}, None, 5),
        ("/a", {"Cache_Control": "max-age=" + "9" * 5000}, None, 2**31),
        ("/a", {"Cache_Control": "max-age=-1", "Last_Modified": DAY_BEFORE}, None, 0),
        ("/a", {"Cache_Control": "no-cache, max-age=9"}, None, 0),
        ("/a", {"Expires": "0"}, 60, 0),
        ("/a", {"Last_Modified": DAY_BEFORE}, None, 8640),
        ("/a", {"Last_Modified": DAY_BEFORE}, 60, 60),
        ("/a.mpd", {"Last_Modified": DAY_BEFORE}, None, 0.5),
        ("/a", {"Last_Modified": DAY_BEFORE, "Content_Type": "application/x-mpegURL"}, None, 0.5),
        ("/a.ts", {}, None, 10),
    ],
)
def test_lifetime(path, given, default, lifetime):
    rule = default and Lifetime(pattern="*", ttl=default)
    assert assess(200, fields(**given), path, rule).lifetime == lifetime


@pytest.mark.parametrize(
    ("targeted", "plain", "lifetime"),
    [
        ("max-age=60", "no-store", 60),
        ("max-age=60;a=b, other=(1 2)", "max-age=5", 60),
        ("max-age=99999999999", "private", 2**31),
        ("max-age=0", "max-age=5", 0),
        ("no-cache, max-age=60", "max-age=5", 0),
        ("max-age=60, no-store=?0", "max-age=5", 60),
        ("public", "max-age=5", 0),
        ("no-store", "max-age=5", "no-store"),
        ("private", "max-age=5", "private"),
        *((unusable, "max-age=5", 5) for unusable in ("", 'max-age="60"', "max-age=60, &", "é")),
    ],
)
def test_cdn_cache_control_takes_the_place_of_the_other_fields(targeted, plain, lifetime):
    later = DATE.replace("1994", "1995")
    reply = fields(CDN_Cache_Control=targeted, Cache_Control=plain, Expires=later, ETag='"a"')
    freshness = assess(200, reply, "/", None)
    assert (why_not_stored({}, 200, reply, freshness) or freshness.lifetime) == lifetime


@pytest.mark.parametrize(
    ("request_fields", "given", "outcome"),
    [
        ({}, {"Cache_Control": "no-store, no-cache, must-revalidate", "Expires": "0"}, 60),
        ({}, {"Cache_Control": "max-age=9999"}, 60),
        ({}, {"Cache_Control": "no-store, private"}, "private"),
        ({}, {"Cache_Control": "private", "CDN_Cache_Control": "no-store"}, "private"),
        ({}, {"Cache_Control": "private", "CDN_Cache_Control": "max-age=5"}, 60),
        ({}, {"Set_Cookie": "a=b"}, "set-cookie"),
        ({}, {"Vary": "*"}, "vary-star"),
        ({"authorization": "a"}, {"Cache_Control": "public, no-store"}, "authorization"),
        ({"authorization": "a"}, {"Cache_Control": "max-age=0, must-revalidate"}, "authorization"),
        ({"authorization": "a"}, {"Cache_Control": "public, max-age=1"}, 60),
    ],
)
def test_override_never_shares_what_is_one_viewers(request_fields, given, outcome):
    reply, rule = fields(**given), Lifetime(pattern="*", ttl=60, override=True)
    freshness = assess(200, reply, "/", rule)
    assert (why_not_stored(request_fields, 200, reply, freshness) or freshness.lifetime) == outcome
    assert not assess(404, reply, "/", rule).overridden


def test_stale_on_error_is_the_default_unless_forbidden():
    controls = ("max-age=1", "s-maxage=1", "proxy-revalidate", "s-maxage=1, stale-if-error=9")
    allowed = [assess(200, fields(Cache_Control=text), "/", None).on_error for text in controls]
    assert allowed == [math.inf, 0, 0, 9]


def test_age_counts_the_wait_and_a_slow_date_but_not_rounding():
    assert initial_age(fields(Age="30, 0"), NOW, NOW + 0.5) == 30.5
    assert initial_age(fields(Age="soon"), NOW + 0.9, NOW + 0.9) == 0
    assert initial_age(fields(), NOW + 100, NOW + 100) == 99


@pytest.mark.parametrize(
    ("status", "given", "reason"),
    [
        (302, {}, "status"),
        (302, {"Cache_Control": "max-age=5"}, None),
        (401, {"Cache_Control": "max-age=5"}, "status"),
        (599, {"Cache_Control": "max-age=5, must-understand"}, "status"),
        (599, {"Cache_Control": "max-age=5, no-store, must-understand"}, "no-store"),
        (200, {"Cache_Control": "max-age=5, no-store, must-understand"}, None),
        (200, {}, "no-lifetime"),
        (200, {"ETag": '"a"'}, None),
    ],
)
def test_what_is_stored(status, given, reason):
    reply = fields(**given)
    assert why_not_stored({}, status, reply, assess(status, reply, "/", None)) == reason


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(0, 30)), min_size=1), st.integers(1, 25))
def test_spans_cover_the_bytes_asked_for_once(pairs, length):
    asked = [(min(pair), max(pair)) for pair in pairs]
    spans = resolve(parse_range("bytes=" + ", ".join(f"{a}-{b}" for a, b in asked)), length)
    wanted = {byte for first, last in asked for byte in range(first, min(last + 1, length))}
    assert sorted(byte for span in spans for byte in range(*span)) == sorted(wanted)
