"""Where a log put each event among the control events, which an open transaction leaves open."""

from bisect import bisect_right
from collections import defaultdict

from stream_alloc.engine.items import ArrivalItem, ControlItem, OutcomeItem
from stream_alloc.flow.output_buffer import MANIFEST_KEY, decode_envelope
from tests.support.events import topic_of

_TOPICS = {ArrivalItem: "arrivals", OutcomeItem: "outcomes"}


def markers_before(log):
    """For each input's topic, partition and offset: the offset of the last marker before it.

    `log` has the key and value of each record of `by-subject`, in a list for each partition.
    """
    found = {}
    for records in log:
        passed = defaultdict(lambda: -1)  # by sender
        for envelope in (decode_envelope(value) for key, value in records if key != MANIFEST_KEY):
            for item in envelope.items:
                if isinstance(item, ControlItem):
                    passed[envelope.sender] = max(passed[envelope.sender], item.position)
                for kind, topic in _TOPICS.items():
                    if isinstance(item, kind):
                        source = (topic, item.partition, item.position)
                        found.setdefault(source, passed[envelope.sender])
    return found


def as_placed(events, sources, log, may_wait):
    """Move the events that the log put late, and return all of them with the number moved.

    `sources` has each event's topic, partition and offset. Only those in `may_wait` may be late,
    and none is moved ahead of a control event that was sent before it.
    """
    markers, places, last_control, moved = markers_before(log), [], -1, 0
    # The learner's models are on the control topic too, and are none of these events.
    controls = [-1, *(offset for topic, _, offset in sources if topic == "control")]
    for event, source in zip(events, sources, strict=True):
        if topic_of(event) == "control":
            last_control = source[-1]
            places.append((last_control, "control"))
            continue
        marker = controls[bisect_right(controls, markers.get(source, -1)) - 1]
        if marker > last_control:
            assert source in may_wait, f"{source} is late, but was behind no open transaction"
            moved += 1
        places.append((max(marker, last_control), "input"))
    order = sorted(range(len(events)), key=places.__getitem__)
    return [events[number] for number in order], moved
