import asyncio

from edge_node.http.batch import Batch


def test_steps_run_in_order_and_one_that_fails_stops_no_other(caplog):
    batch, done = Batch(), []

    async def two_turns():
        batch.add(lambda: batch.add(lambda: done.append("added meanwhile")))
        batch.add(lambda: 1 / 0)
        batch.add(lambda: done.append("first turn"))
        assert not done
        await asyncio.sleep(0)
        batch.add(lambda: done.append("second turn"))
        await asyncio.sleep(0)

    asyncio.run(two_turns())
    assert done == ["first turn", "added meanwhile", "second turn"]
    assert "ZeroDivisionError" in caplog.text
