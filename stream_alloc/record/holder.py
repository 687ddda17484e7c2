"""One process holds a state folder. Others send through it, by a socket for its owner alone."""

import asyncio
import logging
import os
import socket
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import ExitStack, asynccontextmanager, closing, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec

from stream_alloc.errors import StoreInUse, UserError
from stream_alloc.experiment import Experiment
from stream_alloc.inputs.kinds import ANY_TOPIC, TOPICS
from stream_alloc.log.effects import Effect
from stream_alloc.log.folders import SOCKET
from stream_alloc.log.journal import Journal, encode_lines
from stream_alloc.record.framing import framed, next_frame, read_frame
from stream_alloc.record.journal_with_rules import JournalWithRules

logger = logging.getLogger(__name__)

_TOPICS = frozenset([ANY_TOPIC, *TOPICS.values()])
_LONGEST_PATH = 100  # of a socket: Linux allows 107 bytes, and macOS 103
_PATIENCE_SECONDS, _PAUSE_SECONDS = 10, 0.1
_read_request = msgspec.msgpack.Decoder(tuple[list[bytes], list[str]]).decode
_read_effects = msgspec.msgpack.Decoder(list[Effect]).decode


class _HolderLink:
    """Stands in for the `Journal` of a folder that `serve` holds."""

    def __init__(self, folder: Path) -> None:
        """Connect to the folder's socket. Raises `OSError` if nobody is listening."""
        self._folder = folder
        with ExitStack() as stack, _short_path(folder) as path:
            self._socket = stack.enter_context(socket.socket(socket.AF_UNIX))
            self._socket.connect(path)
            stack.pop_all()
        self._replies = self._socket.makefile("rb")

    def close(self) -> None:
        self._replies.close()
        self._socket.close()

    def record(self, bodies: list[bytes], topics: Sequence[str] | None = None) -> list[Effect]:
        try:
            self._socket.sendall(framed((bodies, topics or [ANY_TOPIC] * len(bodies))))
            return _read_effects(read_frame(self._replies))
        except (OSError, msgspec.DecodeError):
            raise UserError(
                f"the server that holds {self._folder} stopped before it answered: send it again"
            ) from None

    def handle(
        self,
        bodies: list[bytes],
        deliver: Callable[[bytes], None],
        topics: Sequence[str] | None = None,
    ) -> None:
        effects = self.record(bodies, topics)
        deliver(encode_lines([event for each in effects for event in each.outputs]))

    def redeliver(self, deliver: Callable[[bytes], None]) -> None:
        """Do nothing: what a `run` left undelivered waits for one that holds the folder."""


Writer = Journal | _HolderLink


@contextmanager
def open_writer(folder: Path, experiment: Experiment, secret: str | None) -> Iterator[Writer]:
    """Open a folder for writing, or reach its holder. It waits a little for another command."""
    give_up = time.monotonic() + _PATIENCE_SECONDS
    writer: Writer | None = None
    while writer is None:
        with suppress(OSError):
            writer = _HolderLink(folder)
        try:
            writer = writer or JournalWithRules(folder, experiment, secret)
        except StoreInUse:
            if time.monotonic() > give_up:
                raise
            time.sleep(_PAUSE_SECONDS)
    with closing(writer):
        if isinstance(writer, _HolderLink):  # this refuses another experiment's file
            Journal(folder, experiment, secret, read_only=True).close()
        yield writer


@asynccontextmanager
async def accepting(
    folder: Path, record: Callable[[list[bytes], list[str]], Awaitable[list[Effect]]]
) -> AsyncIterator[None]:
    """Take events from other commands, in the process that holds the folder."""

    async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        # Whatever ends it, the sender is told that there was no answer.
        with closing(writer), suppress(Exception, asyncio.CancelledError):
            while True:
                bodies, topics = _read_request(await next_frame(reader))
                if len(bodies) != len(topics) or not _TOPICS.issuperset(topics):
                    return
                writer.write(framed(await record(bodies, topics)))
                await writer.drain()

    with ExitStack() as stack:
        listener = stack.enter_context(socket.socket(socket.AF_UNIX))
        try:
            (folder / SOCKET).unlink(missing_ok=True)  # left by a process that was killed
            with _short_path(folder) as path:
                listener.bind(path)
            stack.callback(_remove_if_same, folder / SOCKET, (folder / SOCKET).stat())
            (folder / SOCKET).chmod(0o600)  # nobody can connect until it listens
        except OSError as error:
            logger.warning("commands cannot send to %s while it is served: %s", folder, error)
        else:
            stack.enter_context(closing(await asyncio.start_unix_server(converse, sock=listener)))
        yield


def _remove_if_same(file: Path, identity: os.stat_result) -> None:
    """Remove our socket, but not that of a server whose folder has taken our folder's place."""
    with suppress(OSError):
        if os.path.samestat(file.stat(), identity):
            file.unlink()


@contextmanager
def _short_path(folder: Path) -> Iterator[str]:
    if len(bytes(folder / SOCKET)) <= _LONGEST_PATH:
        yield str(folder / SOCKET)
        return
    with TemporaryDirectory(dir="/tmp") as private:  # TMPDIR may be long too
        (link := Path(private, "state")).symlink_to(folder.absolute())
        yield str(link / SOCKET)
