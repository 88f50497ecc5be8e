"""A reader that stalls holds little more of a reply than it has memory for."""

import asyncio

import uvloop

from edge_node.upstream.exchange import Connection, Exchange

KiB = 1024
BODY = bytes(range(256)) * 16 * KiB


async def send_it_all(reader, writer):
    await reader.readuntil(b"\r\n\r\n")
    writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(BODY), BODY))
    await reader.read()
    writer.close()


async def overshoots(room):
    """How far past each stretch of `room` bytes the connection had read when it paused."""
    async with await asyncio.start_server(send_it_all, "127.0.0.1", 0) as server:
        address = server.sockets[0].getsockname()
        line, connection = await asyncio.get_running_loop().create_connection(Connection, *address)
        exchange = Exchange(connection, "GET", 30, lambda failure: failure)
        await exchange.begin(b"GET / HTTP/1.1\r\n\r\n")
        got, beyond = b"", []
        for end in range(room, len(BODY) - room, room):
            exchange.buffer_up_to(end - len(got))
            while line.is_reading():
                await asyncio.sleep(0)
            # Nothing more arrives while this takes what has.
            while not line.is_reading():
                got += await exchange.next()
            beyond.append(len(got) - end)
        exchange.close()
        assert got == BODY[: len(got)]
        return beyond


def test_reading_pauses_near_the_end_of_the_room_that_was_given():
    beyond = uvloop.run(asyncio.wait_for(overshoots(600 * KiB), 30))
    assert len(beyond) == 5 and all(abs(each) <= 32 * KiB for each in beyond)
