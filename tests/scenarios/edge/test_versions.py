"""One reply is one version, whatever the origin does between chunks."""

import itertools

from tests.support.scripted_origin import LONG_AGO, Answer, MiB, video

OLD, NEW = video(3 * MiB, "old"), video(3 * MiB, "new")


def test_a_file_replaced_while_its_first_chunk_is_cached(origin, edge):
    title = origin.add(OLD)
    assert edge.beside.get(title, Range="bytes=0-99").body == OLD[:100]
    assert edge.get(title, Range="bytes=0-99").body == OLD[:100]
    title.replace(NEW)

    first = edge.get(title)
    assert first.body == NEW or (first.failed and OLD.startswith(first.body))
    assert edge.get(title).body == NEW


def test_a_change_found_before_the_first_byte_is_not_seen_at_all(origin, edge):
    title = origin.add(OLD)
    edge.get(title, Range="bytes=0-99")
    title.replace(NEW)

    assert edge.get(title, Range=f"bytes={2 * MiB}-").body == NEW[2 * MiB :]
    assert edge.get(title).body == NEW


def test_the_same_etag_with_another_length_is_another_version(origin, edge):
    title = origin.add(OLD)
    edge.get(title, Range="bytes=0-99")
    title.body = NEW + b"more"

    assert edge.get(title, Range=f"bytes={MiB}-").body == title.body[MiB:]


def replica_etags():
    numbers = itertools.count()
    return lambda _, answer: answer.headers.update(ETag=f'"{next(numbers)}"')


def test_replicas_that_never_agree_on_the_etag_cost_bounded_retries(origin, edge):
    title = origin.add(OLD, {"Last-Modified": LONG_AGO}, tweak=replica_etags())

    got = edge.get(title)
    assert OLD.startswith(got.body) and (got.failed or got.body == OLD)
    assert len(title.requests) <= 20


def test_a_setting_names_the_validator_to_trust(origin, edge):
    title = origin.add(OLD, {"Last-Modified": LONG_AGO}, tweak=replica_etags(), folder="/replicas")

    assert edge.get(title).body == edge.get(title).body == OLD
    assert title.sent == len(OLD)


def test_chunks_without_a_validator_are_never_spliced(origin, edge):
    versions = (video(3 * MiB, number) for number in itertools.count())
    served = []

    def differs_every_time(request, _):
        served.append(next(versions))
        title.body, title.tweak = served[-1], None
        answer = title.answer(request)
        title.tweak = differs_every_time
        return answer

    title = origin.add(OLD, {"ETag": None}, tweak=differs_every_time)
    assert edge.beside.get(title).body in served
    whole = edge.get(title).body
    assert whole in served
    assert edge.get(title, Range=f"bytes={MiB - 5}-{MiB + 4}").body == whole[MiB - 5 : MiB + 5]


def test_a_weak_etag_is_no_ground_for_splicing(origin, edge):
    title = origin.add(OLD, {"ETag": 'W/"same"'})
    edge.get(title, Range="bytes=0-99")
    title.body = NEW

    assert edge.get(title).body in (OLD, NEW)


def test_if_range(origin, edge):
    title = origin.add(OLD, {"Cache-Control": "no-cache"})
    old_etag = edge.get(title).headers["ETag"]
    title.replace(NEW)

    outdated = edge.get(title, Range="bytes=10-19", If_Range=old_etag)
    assert (outdated.status, outdated.body) == (200, NEW)
    current = edge.get(title, Range="bytes=10-19", If_Range=title.headers["ETag"])
    assert (current.status, current.body) == (206, NEW[10:20])


def test_an_object_is_revalidated_once_and_not_once_a_chunk(origin, edge):
    title = origin.add(OLD, {"Cache-Control": "no-cache"})
    edge.get(title)
    title.requests.clear()

    assert edge.get(title).body == OLD
    assert [request.headers["If-None-Match"] for request in title.requests] == [
        title.headers["ETag"]
    ]


def test_a_file_deleted_while_partly_cached(origin, edge):
    title = origin.add(OLD)
    edge.get(title, Range="bytes=0-99")
    title.tweak = lambda *_: Answer(404)

    assert edge.get(title, Range=f"bytes={MiB}-").status == 404
    assert edge.get(title, Range="bytes=0-99").status == 404
