from edge_node.control.shard_outbox import MAX_NOTICES, Outbox


def test_a_long_inventory_is_split_and_marked_at_its_two_ends():
    notices = dict.fromkeys(range(2 * MAX_NOTICES + 1), 100) | {0: None}
    outbox = Outbox(notices=dict(notices), inventory_begins=True, inventory_ends=True)
    batches = [outbox.take() for _ in range(3)]
    assert not outbox.overflowing
    assert [batch.inventory_begins for batch in batches] == [True, False, False]
    assert [batch.inventory_ends for batch in batches] == [False, False, True]
    assert [chunk for batch in batches for chunk in batch.stored] == list(notices)[1:]
    assert batches[0].dropped == [0]
    assert outbox.take().ByteSize() == 0
