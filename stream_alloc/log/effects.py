"""What became of one event that a journal recorded."""

from typing import Any, Literal

import msgspec


class Effect(msgspec.Struct, array_like=True, gc=False):
    """The result of recording one event.

    `outputs` may also be about earlier events, such as outcomes that waited for this one.
    """

    outputs: list[dict[str, Any]]
    batch: int  # the one that is open afterwards
    # A `repeat` changed nothing, and a report is `waiting` while its subject has not arrived.
    state: Literal["done", "repeat", "waiting"] = "done"
    rejection: dict[str, Any] | None = None  # of this very event
