"""Producers whose transactions stay open until a control event has gone ahead of them."""

import json
import time
from collections import Counter
from contextlib import suppress
from itertools import cycle

from aiokafka.errors import KafkaError
from confluent_kafka import Producer

from tests.chaos.servers import PATIENCE
from tests.support.events import outcome
from tests.support.site import eventually

# These change how records are read, and so wait for a transaction to end.
_WAITING_KINDS = ("amend", "finish", "ship")


class Transactions:
    """One producer commits late, and the other aborts. They take turns, on the outcomes topic.

    One that commits holds an event of the stream. One that aborts holds an outcome of nobody, which
    would be rejected if it were read.
    """

    def __init__(self, site, threads, most):
        self.ended = Counter()
        self._site, self._threads, self._most = site, threads, most
        self._turns, self._producers = cycle(["commit", "abort"]), {}
        self._ending = threads.submit(self._connect)
        self.controls, self._last_waiting = [], -1  # offsets on the control topic
        self._begun = None

    def note_control(self, event, offset):
        """Take note that it has been sent. A transaction that it follows ends once it is passed."""
        self.controls.append(offset)
        if event["type"] in _WAITING_KINDS:
            self._last_waiting = offset
        if self._begun:
            self._ending = self._threads.submit(self._end, *self._begun, offset)
            self._begun = None

    def send_last_outcome(self, event, partition, control, share):
        """Send the outcome before `control` in or behind a transaction, or return False.

        `share` of the stream has been sent, which spreads the transactions out.
        """
        if not self._ending.done() or control["type"] in _WAITING_KINDS:
            return False
        self.wait()
        is_due = self.ended.total() < share * self._most
        if not is_due or not self._has_passed(partition, self._last_waiting):
            return False
        site, end = self._site, next(self._turns)
        producer = self._producers[end]
        site.flush(PATIENCE)
        producer.begin_transaction()
        body = json.dumps(event if end == "commit" else outcome("aborted", 1))
        producer.produce(site.topic("outcomes"), body, partition=partition)
        assert producer.flush(PATIENCE) == 0
        if end == "abort":
            site.produce("outcomes", event, partition=partition)
        self._begun = end, partition
        return True

    def wait(self):
        """Wait for the open transaction to end, and raise what went wrong with it."""
        self._ending.result()

    def _connect(self):
        options = {"transaction.timeout.ms": 900_000, "linger.ms": 1, "request.timeout.ms": 5000}
        for end in ("commit", "abort"):
            self._producers[end] = Producer(self._site.client | options | {"transactional.id": end})
            self._producers[end].init_transactions(PATIENCE)

    def _end(self, end, partition, control):
        eventually(lambda: self._has_passed(partition, control), "a control event", PATIENCE)
        getattr(self._producers[end], f"{end}_transaction")()
        self.ended[end] += 1

    def _has_passed(self, partition, control):
        with suppress(KafkaError, TimeoutError):
            progress = self._site.progress("intake").get(("outcomes", partition))
            return control < 0 or (progress is not None and progress.passed.offset >= control)
        time.sleep(0.2)
        return False
