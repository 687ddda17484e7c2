"""Turns a log of envelopes from many senders into one order, with no repeats.

A control event is a barrier. Once a sender's marker is in, whatever it sends next is held in the
store until every sender's marker is in. The order depends on the log alone. Markers that differ
show that two workers read the control topic differently, and the stage stops.

A sender that is added later counts from the first word of it in the log. It sends every marker from
the start, and those of barriers that have been passed are dropped.
"""

from itertools import pairwise

from msgspec import Struct

from stream_alloc.engine.items import (
    AdoptItem,
    AmendItem,
    AnyControl,
    AnyItem,
    ControlItem,
    Envelope,
    mean_the_same,
)
from stream_alloc.engine.state import State
from stream_alloc.errors import Refusal

# Items that were copied from a state folder have positions below zero.
_BEFORE_ALL = -(2**62)


class SenderChannel(Struct, array_like=True):
    """How far one sender's stream has been received and applied."""

    next_position: int = _BEFORE_ALL
    next_control: int = _BEFORE_ALL
    released: int = 0  # pieces are numbered, and those from here to `received` are held
    received: int = 0
    at_barrier: bool = False

    def admit(self, items: list[AnyItem]) -> list[AnyItem]:
        """Keep the items that this sender has not sent before."""
        new: list[AnyItem] = []
        for item in items:
            if not isinstance(item, ControlItem):
                if item.position >= self.next_position:
                    self.next_position = item.position + 1
                    new.append(item)
            elif item.position >= self.next_control:
                self.next_control = item.position + 1
                new.append(item)
        return new


class _AlignerHead(Struct, array_like=True):
    """Where every sender stands. The order of the fields is a stored format."""

    channels: list[SenderChannel | None]  # by sender; added ones leave gaps
    # The first to reach the open barrier. An older release ignores this field, and leaves it out.
    marker: AnyControl | None = None


class BarrierAligner:
    """Takes envelopes in the log's order, and releases their items in the order to apply."""

    def __init__(self, state: State, senders: int) -> None:
        self._head = state.head(b"I", _AlignerHead([SenderChannel() for _ in range(senders)]))
        self._channels = {n: channel for n, channel in enumerate(self._head.channels) if channel}
        self._held = state.table(b"h", Envelope)

    def accept(self, envelope: Envelope, piece_items: int) -> None:
        """Keep what is new, in pieces that end at each marker. Call it when nothing is ready."""
        if envelope.items and isinstance(envelope.items[0], AdoptItem):
            self._adopt(envelope.items[0].senders)
            del envelope.items[0]
        channel = self._channels[envelope.sender]
        controls_before = channel.next_control
        items = channel.admit(envelope.items)
        ends = [len(items)]
        if channel.next_control > controls_before:
            ends[:0] = [n + 1 for n, item in enumerate(items) if isinstance(item, ControlItem)]
        for start, end in pairwise([0, *ends]):
            for first in range(start, end, piece_items):
                some = items[first : min(end, first + piece_items)]
                piece = Envelope(envelope.sender, envelope.since, some)
                self._held[envelope.sender, channel.received] = piece
                channel.received += 1

    @property
    def is_ready(self) -> bool:
        return self._next_sender() is not None

    @property
    def held(self) -> int:
        return sum(channel.received - channel.released for channel in self._channels.values())

    @property
    def awaited(self) -> dict[int, int]:
        """The senders whose marker the others wait for, each with the least offset it can have."""
        channels = self._channels
        if not any(channel.at_barrier for channel in channels.values()):
            return {}
        return {n: each.next_control for n, each in channels.items() if not each.at_barrier}

    def release(self) -> Envelope | None:
        """Return the next items to apply, if any. A barrier's last marker is its event."""
        sender = self._next_sender()
        if sender is None:
            return None
        channel = self._channels[sender]
        envelope = self._held[sender, channel.released]
        assert envelope
        self._held.discard((sender, channel.released))
        channel.released += 1
        last = envelope.items[-1]
        if isinstance(last, ControlItem):
            self._compare(last, sender)
            channel.at_barrier = True
            if all(other.at_barrier for other in self._channels.values()):
                self._head.marker = None
                for other in self._channels.values():
                    other.at_barrier = False
            else:
                envelope.items.pop()
        return envelope

    def _compare(self, marker: ControlItem, sender: int) -> None:
        """Stop unless this marker is the one that the other senders are waiting at."""
        first = self._head.marker
        if first is None:
            self._head.marker = marker
        elif not mean_the_same(first, marker):
            raise Refusal(
                f"two workers read the control topic differently: sender {sender} has "
                f"{_described(marker)} where another has {_described(first)}. They may be of "
                "different releases. This stage stops here, so that its partitions cannot diverge"
            )

    def _adopt(self, senders: list[int]) -> None:
        if all(sender in self._channels for sender in senders):
            return
        # Nothing is ready, so a sender that is not at the barrier has sent only passed markers.
        next_barrier = min(channel.next_control for channel in self._channels.values())
        channels = self._head.channels
        channels += [None] * (max(senders) + 1 - len(channels))
        for sender in senders:
            channels[sender] = channels[sender] or SenderChannel(next_control=next_barrier)
        self._channels = {n: channel for n, channel in enumerate(channels) if channel}

    def _next_sender(self) -> int | None:
        for sender, channel in self._channels.items():
            if channel.released < channel.received and not channel.at_barrier:
                return sender
        return None


def _described(marker: ControlItem) -> str:
    refused = "refused " if isinstance(marker, AmendItem) and marker.refusal else ""
    return f"the {refused}`{marker.action}` {marker.id!r} of offset {marker.position}"
