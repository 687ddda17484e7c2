"""Lets a state folder move to the newest format at the first event that needs it."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from stream_alloc.engine.chain import Chain, to_body
from stream_alloc.engine.editions import edition_of
from stream_alloc.engine.intake import Invalid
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
        item = chain.read(event, number, topic)
        may_be_too_new = chain.intake.format < newest and _is_refused(item)
        if may_be_too_new and _needs_format(newest, chain, event, topic):
            upgrade = chain.read(manifest.upgrade_event(newest), number)
            assert isinstance(upgrade, UpgradeItem)
            read.upgrades[number] = upgrade
            item = chain.read(event, number, topic)
        read.items.append(item)
        if isinstance(item, ControlItem):
            yield read
            read = ReadEvents([], {})
    yield read


def _needs_format(format: int, chain: Chain, event: object, topic: str) -> bool:
    """Say whether that format takes this refused event, as a kind that the present one lacks."""
    try:
        item = chain.intake.in_format(format).read(to_body(event), topic, None, 0)
    except ValueError:  # it is not JSON in any format
        return False
    if _is_refused(item):
        return False
    if isinstance(item, ReportItem):
        return item.kind == "covariates" or KINDS[item.kind].format > chain.intake.format
    return isinstance(item, ControlItem)


def _is_refused(item: RegistryItem | Invalid) -> bool:
    return isinstance(item, Invalid) or (isinstance(item, AmendItem) and bool(item.refusal))
