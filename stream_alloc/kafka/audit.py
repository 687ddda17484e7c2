"""Replays both logs, and compares them with each other and with all that was published."""

import hashlib
from collections import defaultdict
from collections.abc import AsyncIterator
from typing import Any

import msgspec

from stream_alloc.engine.state import State
from stream_alloc.experiment import Experiment
from stream_alloc.flow.inbox import Channel
from stream_alloc.flow.mail import BY_BIN, BY_SUBJECT, MANIFEST_KEY, Address, Mail, decode_parcel
from stream_alloc.flow.stage import AllocatorStage, RegistryStage, Setting, Stage
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.log import committed, place, read_log
from stream_alloc.kafka.scan import addresses, extents, scan
from stream_alloc.record.audit import Audit, Findings


class _Stream:
    """The items that one registry partition sent to one partition of the allocator's log."""

    def __init__(self) -> None:
        self.channel = Channel()
        self.count = 0
        self.digest = hashlib.blake2b()

    def add(self, items: list[Any]) -> None:
        self.count += len(items)
        self.digest.update(b"".join(map(msgspec.msgpack.encode, items)))


async def audit_log(broker: Broker, experiment: Experiment, secret: str) -> Findings:
    """Workers may be running, so effects are measured off before their causes."""
    setting = Setting(experiment, secret, (await read_log(broker, experiment, secret)).partitions)
    async with broker.admin() as admin:
        due = await committed(admin, broker, "registry") | await committed(
            admin, broker, "allocator"
        )
    outputs = addresses(setting.partitions, "assignments")
    published = await extents(broker, [*outputs, ("decisions", 0), ("status", 0), ("rejected", 0)])
    log = await extents(broker, addresses(setting.partitions, BY_BIN))
    log |= await extents(broker, addresses(setting.partitions, BY_SUBJECT))

    audit = Audit()
    logged: defaultdict[tuple[int, Address], _Stream] = defaultdict(_Stream)
    replayed: defaultdict[tuple[int, Address], _Stream] = defaultdict(_Stream)
    by_bin = {address: offsets for address, offsets in log.items() if address[0] == BY_BIN}
    async for address, records in scan(broker, by_bin):
        for parcel in (decode_parcel(each.value) for each in records if each.key != MANIFEST_KEY):
            stream = logged[parcel.sender, address]
            stream.add(stream.channel.admit(parcel.items))
    for address, offsets in log.items():
        cut = min(due[address].offset, offsets.stop) if address in due else offsets.stop
        async for mail, is_due in _replay(broker, setting, address, offsets, cut):
            for destination, sent in mail.records.items():
                for _, body in sent:
                    if destination[0] != BY_BIN:
                        audit.expect(body, is_due=is_due)
                        continue
                    stream, items = replayed[address[1], destination], decode_parcel(body).items
                    room = logged[address[1], destination].count - stream.count
                    stream.add(items if is_due else items[: max(room, 0)])
    for path, stream in logged.items():
        if stream.digest.digest() != replayed[path].digest.digest():
            sent_by = f"the replay of registry partition {path[0]}"
            audit.findings.differ(f"{place(broker, path[1])} differs from {sent_by}")
    async for address, records in scan(broker, published):
        for record in records:
            audit.see(record.value or b"", f"{place(broker, address)} offset {record.offset}")
    return audit.finish()


async def _replay(
    broker: Broker, setting: Setting, address: Address, offsets: range, cut: int
) -> AsyncIterator[tuple[Mail, bool]]:
    """Each round's outputs, and whether a worker has reported them as published."""
    kind = AllocatorStage if address[0] == BY_BIN else RegistryStage
    stage: Stage = kind(setting, address[1], State(), 0)
    for stretch, is_due in ((offsets[:cut], True), (offsets[cut:], False)):
        async for _, records in scan(broker, {address: stretch}):
            stage.feed(records)
            while stage.has_work:
                stage.work(mail := Mail(setting.partitions))
                yield mail, is_due
