"""The commit order, written once for all three stages."""

from collections.abc import Collection, Mapping
from typing import NamedTuple, Protocol

from stream_alloc.engine.state import Reads, read_together
from stream_alloc.flow.output_buffer import Address, OutputBuffer


class ControlPosition(NamedTuple):
    """A record of the control topic. Its time tells it from one of a recreated topic."""

    offset: int = -1
    time: int = 0
    amendments: tuple[int, ...] = ()  # the offsets of the amendments and upgrades in force by then


class Progress(NamedTuple):
    """How far a task has got: all that the records before `offset` cause has been published."""

    offset: int
    passed: ControlPosition | None = None  # the intake's last control event


class Task(Protocol):
    """One stage on one partition."""

    @property
    def offset(self) -> int:
        """The next record to apply."""

    @property
    def has_work(self) -> bool: ...

    @property
    def is_full(self) -> bool:
        """Whether it holds so much unsaved state that it should be saved now."""

    @property
    def progress(self) -> Progress: ...

    def load(self) -> Reads:
        """Read from the store what the next `work` needs."""

    def work(self, buffer: OutputBuffer) -> None:
        """Straight after `load`, apply a bounded amount of what has been fetched."""

    def save(self) -> None: ...


class Sink(Protocol):
    """Where a round's outputs and progress go: Kafka, or a simulation of it."""

    async def publish(self, buffer: OutputBuffer) -> None:
        """Publish the buffer, and return once it is acknowledged. A failure leaves no gap."""

    async def commit(self, progress: Mapping[Address, Progress]) -> None: ...


async def advance(
    tasks: Mapping[Address, Task],
    buffer: OutputBuffer,
    sink: Sink,
    *,
    checkpoint: Collection[Address],
) -> None:
    """Run one round, and save the tasks in `checkpoint`, or all of them if one is full.

    If it fails at any step, drop the tasks and open them again. They then redo the work since their
    last checkpoint, and publish the same bytes.
    """
    # 1. Apply, in memory only.
    busy = [task for task in tasks.values() if task.has_work]
    read_together(*(task.load() for task in busy))
    for task in busy:
        task.work(buffer)
    # 2. Publish. Nothing may remember this round before the broker has its outputs.
    await sink.publish(buffer)
    if any(task.is_full for task in tasks.values()):
        checkpoint = tasks
    if checkpoint:
        try:
            # 3. Save state and offset in one atomic write.
            for address in checkpoint:
                tasks[address].save()
        finally:
            # 4. Tell the broker how far we have published, so that a rebuild can stay silent.
            # That is true even if the store refused, and spares its retries from publishing again.
            await sink.commit({address: task.progress for address, task in tasks.items()})
