"""Random origins and random requests: the edge beside a direct fetch.

Wherever a plain client gets the right bytes from the origin, it must get them from the edge, and
the edge must never give wrong ones.

A failure names its seed; COOPCACHE_SEEDS=1,2 runs just those.
"""

import os
import re
from dataclasses import replace
from random import Random
from urllib.parse import urljoin, urlsplit

import pytest

from tests.scenarios.origins.conftest import CHUNK
from tests.support.odd_origins import Habits
from tests.support.scripted_origin import Answer, video
from tests.support.viewer import Viewer

SIZES = (0, 1, 1000, CHUNK - 1, CHUNK, CHUNK + 1, 2 * CHUNK, 3 * CHUNK + 17, 6 * CHUNK + 1)
CASES = 400 if os.environ.get("COOPCACHE_LONG_TESTS") else 50

# Seeds of the long form that have found a fault.
HARD = (371, 565)


class Site:
    """One object, served with some habits. The edge and the plain client each get their own."""

    def __init__(self, servers, habits, body):
        self.habits, self.editions = replace(habits), [body]
        self.mirror = servers.other.add(body, {"Cache-Control": "no-store"})
        mirror = servers.other.url + self.mirror.path
        home = servers.other if habits.place == "storage" else servers.origin

        def answer(request, _):
            return self.habits.answer(request, self.editions[-1], len(self.editions), mirror)

        self.path = path = home.add(b"", tweak=answer).path
        if habits.place != "here":
            moved = {"Location": home.url + path}
            folder = "/stored" if habits.place == "storage" else ""
            self.path = servers.origin.add(
                b"", folder=folder, tweak=lambda *_: Answer(302, dict(moved))
            ).path

    def replace(self, body):
        self.editions.append(body)
        self.mirror.replace(body)


def fetch(url, headers):
    for _ in range(4):
        got = Viewer(url).get(urlsplit(url).path, **headers)
        if got.status != 302:
            break
        url = urljoin(url, got.headers["Location"])
    return got


def draw_range(random, size):
    marks = [0, 1, CHUNK - 1, CHUNK, 2 * CHUNK, size - 1, size, random.randrange(size + 2)]
    first, last = sorted(max(0, random.choice(marks)) for _ in range(2))
    return random.choice([None, None, "0-", f"{first}-", f"{first}-{last}", f"-{last + 1}"])


def verdict(got, wanted, body):
    """One of right, failed and wrong."""
    first, _, last = (wanted or "0-").partition("-")
    start = int(first) if first else max(0, len(body) - int(last))
    if got.status == 416:
        return "right" if wanted and start >= len(body) else "failed"
    if got.status not in (200, 206):
        return "failed"
    expected, useful = body, True
    if got.status == 206:
        if "Content-Range" not in got.headers:
            return "failed"
        place = re.fullmatch(r"bytes (\d+)-(\d+)/(\d+|\*)", got.headers["Content-Range"])
        if not (place and place[3] in ("*", str(len(body)))):
            return "wrong"
        expected = body[int(place[1]) : int(place[2]) + 1]
        useful = int(place[1]) <= start <= int(place[2]) and (wanted or expected == body)
    if not got.complete:
        return "failed" if expected.startswith(got.body) else "wrong"
    return "wrong" if got.body != expected else "right" if useful else "failed"


def disagreement(seed, servers, edge):
    random = Random(seed)
    habits, size = Habits.draw(random, CHUNK), random.choice(SIZES)
    direct, cached = (Site(servers, habits, video(size, seed)) for _ in range(2))
    story = []
    for step in range(4):
        if step and random.random() < 0.15:
            size = random.choice([size, random.choice(SIZES)])
            story.append(f"replaced by {size} bytes")
            for site in (direct, cached):
                site.replace(video(size, f"{seed} {step}"))
        wanted, cuts = draw_range(random, size), int(random.random() < 0.15)
        direct.habits.cuts = cached.habits.cuts = cuts
        story.append(f"{wanted or 'whole'}{' cut' * cuts}")
        headers = {"Range": f"bytes={wanted}"} if wanted else {}
        plain = fetch(servers.origin.url + direct.path, headers)
        got = fetch(edge.url + cached.path, headers)
        expected = verdict(plain, wanted, direct.editions[-1])
        # Any one edition will do while the origin lets copies be used unchecked.
        unchecked = habits.control in ("max-age=600", None)
        found = {verdict(got, wanted, body) for body in cached.editions[0 if unchecked else -1 :]}
        # An origin may itself send a part as if it were the whole, and that may be passed on.
        as_sent = expected == "wrong" and plain.body.startswith(got.body)
        # A cut may spare the plain client's empty reply, and not the edge's wider request.
        spared = direct.habits.cuts and not cached.habits.cuts
        # Parts of an object whose every reply has a new tag cannot be joined without `validator`.
        unjoinable = habits.validator == "always-new" and not got.complete
        must_succeed = expected == "right" and not spared and not unjoinable
        if "right" not in found and (must_succeed or ("failed" not in found and not as_sent)):
            seen = f"{got.status}, {len(got.body)} bytes, {got.headers.get('Cache-Status')}"
            first = len(cached.editions[0])
            return f"seed {seed}: {'/'.join(found)} ({seen}): {first} bytes, {habits}, {story}"
    return None


@pytest.mark.longer
def test_the_edge_agrees_with_a_direct_fetch(servers, edge):
    chosen = os.environ.get("COOPCACHE_SEEDS")
    offset = CASES * (edge.name == "child")
    seeds = map(int, chosen.split(",")) if chosen else {*range(offset, offset + CASES), *HARD}
    found = [text for seed in seeds if (text := disagreement(seed, servers, edge))]
    assert not found, f"{len(found)} cases:\n" + "\n".join(found[:40])
