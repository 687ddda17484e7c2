"""Reads from Kafka every event that was sent about an outcome, after a number for its order."""

from collections.abc import AsyncGenerator, Mapping
from contextlib import aclosing

from stream_alloc.engine.items import OutcomeItem
from stream_alloc.flow.output_buffer import BY_SUBJECT, MANIFEST_KEY, Address, decode_envelope
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.manifest import find_manifest
from stream_alloc.kafka.scan import addresses, extents, scan
from stream_alloc.log.item_events import report_event

Reports = AsyncGenerator[list[tuple[int, bytes]], None]


async def read_reports(broker: Broker, partitions: Mapping[str, int]) -> Reports:
    async for _, records in scan(broker, await extents(broker, addresses(partitions, "outcomes"))):
        yield [(record.timestamp, record.value or b"") for record in records]
    manifest = await find_manifest(broker)
    if manifest and manifest.is_copy:
        log = await extents(broker, addresses(manifest.partitions, BY_SUBJECT))
        for address, offsets in log.items():
            async for reports in _copied_reports(broker, address, offsets):
                yield reports


async def _copied_reports(broker: Broker, address: Address, offsets: range) -> Reports:
    """Read those that came from a state folder. They open the log, and are in no input topic."""
    async with aclosing(scan(broker, {address: offsets})) as chunks:
        async for _, records in chunks:
            bodies = (record.value for record in records if record.key != MANIFEST_KEY)
            items = [item for body in bodies for item in decode_envelope(body).items]
            outcomes = (each for each in items if isinstance(each, OutcomeItem) and each.is_copied)
            yield [(each.position, event) for each in outcomes if (event := report_event(each))]
            if not all(item.is_copied for item in items):
                return
