import pytest
from hypothesis import given
from hypothesis import strategies as st

from coopcache.ids import chunk_id
from coopcache.ring import Ring

CHUNKS = [0, 2**64 - 1, *(chunk_id("/film", index) for index in range(500))]
NAMES = st.lists(st.text("abcm123", min_size=1, max_size=3), min_size=3, max_size=5, unique=True)


def test_small_rings():
    assert Ring().shards(5) == ()
    assert Ring().share("m1") == 0
    assert {Ring(["m1"]).shards(chunk) for chunk in CHUNKS[:2]} == {("m1",)}


@given(NAMES)
def test_a_leaver_passes_its_keys_to_their_successors_and_nothing_else_moves(names):
    leaver, *rest = names
    before, after = Ring(names), Ring(reversed(rest))
    for chunk in CHUNKS:
        staying = tuple(name for name in before.shards(chunk) if name != leaver)
        assert after.shards(chunk)[: len(staying)] == staying
        assert len(set(after.shards(chunk))) == 2


@pytest.mark.parametrize("count", [2, 3, 4, 10])
def test_shares_are_even_and_match_the_keys(count):
    ring = Ring(f"m{n + 1}" for n in range(count))
    assert sum(map(ring.share, ring.names)) == pytest.approx(1)
    for name in ring.names:
        owned = sum(ring.shards(chunk)[0] == name for chunk in CHUNKS) / len(CHUNKS)
        assert ring.share(name) == pytest.approx(1 / count, rel=0.2)
        assert ring.share(name) == pytest.approx(owned, abs=0.06)
