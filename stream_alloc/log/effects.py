"""What became of one event that a journal recorded."""

from typing import Any, Literal, cast

import msgspec

from stream_alloc.engine.chain import Chain
from stream_alloc.engine.intake import Invalid
from stream_alloc.engine.items import AllocatorItem, ControlItem, RegistryItem
from stream_alloc.engine.rejections import reject


class Effect(msgspec.Struct, array_like=True, gc=False):
    """The result of recording one event.

    `outputs` may also be about earlier events, such as outcomes that waited for this one.
    """

    outputs: list[dict[str, Any]]
    batch: int  # the one that is open afterwards
    # A `repeat` changed nothing, and a report is `waiting` while its subject has not arrived.
    state: Literal["done", "repeat", "waiting"] = "done"
    rejection: dict[str, Any] | None = None  # of this very event


def apply_for_effect(chain: Chain, item: RegistryItem | Invalid) -> Effect:
    """Apply one item, and work out what became of the event that it stands for."""
    onward: list[AllocatorItem] = []
    shared = chain.allocator.shared
    controls_before = shared.controls
    effect = Effect(cast(list[Any], chain.apply(item, onward)), shared.batch)
    if isinstance(item, Invalid):
        if effect.outputs[0]["type"] == "rejection":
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
    return effect


def _refusal_of_repeat(chain: Chain, control: ControlItem) -> dict[str, Any] | None:
    """Tell the sender again of a refused withdrawal, for which edition 1 publishes nothing."""
    if refusal := chain.registry.refusal_of_withdrawal(control):
        reason, message = refusal
        return dict(reject(chain.registry.definition.experiment, control, reason, message))
    return None
