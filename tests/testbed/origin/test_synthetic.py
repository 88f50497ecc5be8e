from hypothesis import given
from hypothesis import strategies as st
from yarl import URL

from testbed.origin.synthetic import Content, is_synthetic, object_path

SMALL = Content(object_path("film", 300_000))


@given(st.integers(0, 300_000), st.integers(0, 200_000))
def test_any_range_is_a_slice_of_the_whole(offset, count):
    data = SMALL.read(offset, count)
    assert data == SMALL.read()[offset : offset + count]
    assert SMALL.matches(offset, data)


@given(st.integers(0, 299_999))
def test_one_changed_bit_is_noticed(position):
    data = bytearray(SMALL.read())
    data[position] ^= 1
    assert not SMALL.matches(0, data)


def test_bytes_depend_on_position_name_and_size():
    huge = Content(object_path("film", 2**40))
    samples = [huge.read(offset, 32) for offset in (0, 1, 2**16, 2**20, 2**32, 2**40 - 32)]
    samples += [SMALL.read(0, 32), Content(object_path("other", 2**40)).read(0, 32)]
    assert len(set(samples)) == len(samples)


def test_bytes_past_the_end_never_match():
    assert not SMALL.matches(299_990, SMALL.read(299_990) + b"\0")


@given(st.text("aZ0./%?# é\n"))
def test_any_name_gives_a_path_that_no_proxy_rewrites(name):
    path = object_path(name, 5)
    assert is_synthetic(path)
    assert URL(f"http://host{path}").raw_path == path
