"""What became of one event that a journal recorded."""

from typing import Any, Literal, cast

import msgspec

from stream_alloc.engine.chain import Chain
from stream_alloc.engine.intake import Invalid
from stream_alloc.engine.items import AllocatorItem, ControlItem, RegistryItem, ReportItem
from stream_alloc.engine.rejections import reject


class Effect(msgspec.Struct, array_like=True, gc=False):
    """The result of recording one event.

    `outputs` may also be about earlier events, such as outcomes that waited for this one.
    """

    outputs: list[dict[str, Any]]
    batch: int  # the one that is open afterwards
    # A `repeat` changed nothing, and a report is `waiting` while its subject has not arrived.
    # One that is `dropped` is about someone outside the traffic.
    state: Literal["done", "repeat", "waiting", "dropped"] = "done"
    rejection: dict[str, Any] | None = None  # of this very event
    is_late: bool = False  # it gave a value after its subject's deadline, and that counts


def apply_for_effect(chain: Chain, item: RegistryItem | Invalid) -> Effect:
    """Apply one item, and work out what became of the event that it stands for."""
    onward: list[AllocatorItem] = []
    shared = chain.allocator.shared
    controls_before = shared.controls
    effect = Effect(cast(list[Any], chain.apply(item, onward)), shared.batch)
    if isinstance(item, Invalid):
        if item.is_dropped:
            effect.state = "dropped"
        elif effect.outputs[0]["type"] == "rejection":
            effect.rejection = effect.outputs[0]
        return effect
    for event in effect.outputs:
        if event["type"] == "rejection" and event["source"]["offset"] == item.position:
            effect.rejection = event
    if effect.rejection:
        return effect
    if isinstance(item, ControlItem):
        if shared.controls == controls_before:
            effect.state = "repeat"
            effect.rejection = _refusal_of_repeat(chain, item)
    elif not onward:
        has_arrived = chain.registry.bin_of(item.subject) is not None
        effect.state = "repeat" if has_arrived else "waiting"
    elif isinstance(item, ReportItem) and item.kind in ("outcome", "correction"):
        effect.is_late = _is_late(chain, item)
    return effect


def _is_late(chain: Chain, report: ReportItem) -> bool:
    allocator, bin = chain.allocator, chain.registry.bin_of(report.subject)
    given = allocator.given_to(report.subject)
    if bin is None or getattr(given, "outside", None):
        return False
    if report.name is None:
        return not allocator.is_pending(report.subject, bin)
    outcome = allocator.definition.outcomes.further[report.name]
    shared = allocator.shared
    return given.season < shared.season or outcome.is_due(given.batch, shared.batch)


def _refusal_of_repeat(chain: Chain, control: ControlItem) -> dict[str, Any] | None:
    """Tell the sender again of a refused withdrawal, for which edition 1 publishes nothing."""
    if refusal := chain.registry.refusal_of_withdrawal(control):
        reason, message = refusal
        return dict(reject(chain.registry.definition.experiment, control, reason, message))
    return None
