"""A TCP proxy on loopback that adds a round trip: `proxy.py PORT TO_PORT MILLISECONDS`.

Bytes take half of it each way. Connecting is free, so it does not matter who keeps connections open.
"""

import asyncio
import contextlib
import sys


async def relay(source: asyncio.StreamReader, sink: asyncio.StreamWriter, delay: float) -> None:
    """Copies `source` to `sink`, each piece `delay` seconds after it came."""
    now = asyncio.get_running_loop().time
    in_flight: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue(maxsize=1024)

    async def deliver() -> None:
        while True:
            due, piece = await in_flight.get()
            await asyncio.sleep(due - now())
            if not piece:
                sink.close()
                return
            sink.write(piece)
            await sink.drain()

    async def receive() -> None:
        while piece := await source.read(1 << 20):
            await in_flight.put((now() + delay, piece))
        await in_flight.put((now() + delay, b""))

    with contextlib.suppress(ConnectionError), contextlib.closing(sink):
        await asyncio.gather(receive(), deliver())


async def serve(port: int, to_port: int, round_trip_ms: int) -> None:
    """Serves for as long as the process lives."""

    async def connect(client: asyncio.StreamReader, to_client: asyncio.StreamWriter) -> None:
        server, to_server = await asyncio.open_connection("127.0.0.1", to_port, limit=1 << 20)
        delay = round_trip_ms / 2000
        await asyncio.gather(relay(client, to_server, delay), relay(server, to_client, delay))

    listener = await asyncio.start_server(connect, "127.0.0.1", port, limit=1 << 20, backlog=1024)
    await listener.serve_forever()


if __name__ == "__main__":
    asyncio.run(serve(*map(int, sys.argv[1:])))
