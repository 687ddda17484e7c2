"""What a worker has handled since it started, for its heartbeats and metrics."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from stream_alloc.flow.output_buffer import OutputBuffer


@dataclass
class Counters:
    """Running totals, which every stage of the worker adds to."""

    handled: Counter[str] = field(default_factory=Counter)  # by the topic they were read from
    rejections: Counter[str] = field(default_factory=Counter)
    assignments: int = 0
    matched_outcomes: int = 0
    unmatched_outcomes: int = 0
    dropped_outcomes: int = 0  # of subjects outside the traffic
    batch: int | None = None
    last_boundary: float | None = None
    last_outcome: float | None = None
    observe_latency: Callable[[float], None] | None = None

    def record(self, buffer: OutputBuffer) -> None:
        """Take note of a round that has been published."""
        now = time.time()
        for topic, count in buffer.handled.items():
            self.handled[topic] += count
        if buffer.rejections:
            self.rejections.update(buffer.rejections)
        self.matched_outcomes += buffer.matched_outcomes
        self.unmatched_outcomes += buffer.unmatched_outcomes
        self.dropped_outcomes += buffer.dropped_outcomes
        if buffer.matched_outcomes:  # one that names nobody must not make its feed look sound
            self.last_outcome = now
        for count, since in buffer.assigned:
            self.assignments += count
            if self.observe_latency and since:
                self.observe_latency(max(0.0, now - since / 1000))
