"""Lets a state folder move to the newest format at the first event that needs it."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from stream_alloc.engine.chain import Chain, to_body
from stream_alloc.engine.editions import edition_of
from stream_alloc.engine.intake import Intake, Invalid
from stream_alloc.engine.items import AmendItem, ControlItem, RegistryItem, ReportItem, UpgradeItem
from stream_alloc.engine.manifest import Manifest
from stream_alloc.inputs.kinds import KINDS


class ReadEvents(NamedTuple):
    """What the intake made of some events."""

    items: list[RegistryItem | Invalid]  # one for each event
    upgrades: dict[int, UpgradeItem]  # each goes before the event whose number it shares


def read_events(
    chain: Chain, manifest: Manifest, events: Iterable[tuple[object, int, str]]
) -> Iterator[ReadEvents]:
    """Pass events, each with its number and topic, through the chain's intake.

    It stops after each control event, to which a rule may add a `finish` before the rest are read.
    """
    newest = edition_of(chain.intake.definition.experiment).format
    read = ReadEvents([], {})
    for event, number, topic in events:
        intake = chain.intake
        item = chain.read(event, number, topic)
        if intake.format < newest and _needs_format(newest, intake, event, topic, item):
            chain.intake = intake  # the event may have been an amendment, and is read again
            upgrade = chain.read(manifest.upgrade_event(newest), number)
            assert isinstance(upgrade, UpgradeItem)
            read.upgrades[number] = upgrade
            item = chain.read(event, number, topic)
        read.items.append(item)
        if isinstance(item, ControlItem):
            yield read
            read = ReadEvents([], {})
    yield read


def _needs_format(
    format: int, intake: Intake, event: object, topic: str, item: RegistryItem | Invalid
) -> bool:
    """Say whether that format takes an event, or a field, that this intake refused or ignored."""
    try:
        body = to_body(event)
    except ValueError:  # it is not JSON in any format
        return False
    has_covariates = type(item) is ReportItem and b'"covariates"' in body
    if not (_is_refused(item) or has_covariates or b'"by"' in body):
        return False
    newer = intake.in_format(format).read(body, topic, None, 0)
    if _is_refused(newer):
        return False
    details = getattr(newer, "details", None)
    if details and details.by:
        return True
    if isinstance(newer, ReportItem):
        return bool(newer.parts) or KINDS[newer.type].format > intake.format
    return isinstance(newer, ControlItem) and _is_refused(item)


def _is_refused(item: RegistryItem | Invalid) -> bool:
    return isinstance(item, Invalid) or (isinstance(item, AmendItem) and bool(item.refusal))
