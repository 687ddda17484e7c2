"""Many connections that each post one request after another, at little cost in CPU."""

import asyncio
import time
from collections import Counter
from itertools import count

_REQUEST = b"POST %s HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n%s\r\n\r\n%s"


class Load:
    """`body` makes the request of each number, and `on_answer` takes the number and its 200.

    A request that gets no 200 is sent again until it does, over a new connection if need be.
    """

    def __init__(self, port, path, body, on_answer=None, token=None):
        self.statuses, self.delays, self.is_stopping = Counter(), [], False
        self.port, self._path, self._body = port, path.encode(), body
        self._on_answer, self._numbers = on_answer, count()
        self._headers = b"Authorization: Bearer %s\r\n" % token.encode() if token else b""

    async def run(self, connections=64):
        """Until `is_stopping` is set, and every request has been answered."""
        await asyncio.gather(*(self._keep_going(_Client(self)) for _ in range(connections)))

    def next_request(self):
        if self.is_stopping:
            return None
        body = self._body(number := next(self._numbers))
        headers = b"%sContent-Length: %d" % (self._headers, len(body))
        return number, _REQUEST % (self._path, headers, body)

    def note(self, number, status, body, delay):
        self.statuses[status] += 1
        if status == 200:
            self.delays.append(delay)
            if self._on_answer:
                self._on_answer(number, body)

    async def _keep_going(self, client):
        loop = asyncio.get_running_loop()
        while client.request:
            client.ended = loop.create_future()
            try:
                await loop.create_connection(lambda: client, "127.0.0.1", self.port)
                await client.ended
            except OSError:
                pass
            await asyncio.sleep(0.1 if client.request else 0)


class _Client(asyncio.Protocol):
    def __init__(self, load):
        self._load, self.request = load, load.next_request()

    def connection_made(self, transport):
        self._transport = transport
        self._send()

    def connection_lost(self, error):
        if not self.ended.done():
            self.ended.set_result(None)

    def data_received(self, data):
        self._received += data
        head, blank, body = self._received.partition(b"\r\n\r\n")
        if not blank or len(body) < int(head.partition(b"Content-Length: ")[2].split()[0]):
            return
        status = int(head[9:12])
        self._load.note(self.request[0], status, body, time.perf_counter() - self._sent_at)
        if status == 200:
            self.request = self._load.next_request()
        if status == 200 and self.request:
            self._send()
        else:
            self._transport.close()

    def _send(self):
        self._received, self._sent_at = b"", time.perf_counter()
        self._transport.write(self.request[1])
