"""A control event as steps over bins, so that a worker can stop between any two bins."""

from collections.abc import Callable
from typing import Any, NamedTuple

from msgspec import Struct

from stream_alloc.events import Output


class ControlStep(NamedTuple):
    """One step of a control event: `begin` changes what bins share, and lists those to `visit`."""

    begin: Callable[[], list[int] | None]
    visit: Callable[[int, Any, list[Output]], None] | None = None


class ControlCursor(Struct, array_like=True):
    """How far an event has got. A checkpoint can hold one, so the order of steps is a format."""

    steps_begun: int = 0
    bins_left: list[int] = []
    is_done: bool = False
