"""Where the loss of one broker would stop an experiment's writes, or lose some."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

from stream_alloc.kafka.admin import Admin
from stream_alloc.kafka.broker import Broker
from stream_alloc.kafka.topics import SETTINGS, describe_settings


async def durability_warnings(admin: Admin, broker: Broker) -> list[str]:
    """Make a warning for each weakness, naming the topics that have it."""
    view = await admin.latest_view(list(map(broker.topic, SETTINGS)))
    copies = defaultdict(list)
    for partition, leadership in view.partitions.items():
        copies[broker.address_of(partition).topic].append(len(leadership.replicas))
    topics = defaultdict(list)
    for suffix, settings in sorted((await describe_settings(admin, broker, copies)).items()):
        for weakness in _weaknesses(min(copies[suffix]), settings.values):
            topics[weakness].append(broker.topic(suffix))
    return [
        f"{broker.topic('*') if len(names) == len(copies) else ', '.join(names)}: {weakness}"
        for weakness, names in topics.items()
    ]


def _weaknesses(copies: int, settings: Mapping[str, str]) -> Iterator[str]:
    in_sync = int(settings.get("min.insync.replicas") or 1)
    if copies == 1:
        yield "one copy, so losing one broker would stop writes, and could lose them"
    elif in_sync >= copies:
        yield (
            f"{copies} copies and min.insync.replicas={in_sync}, so losing one broker would stop "
            "writes: add a copy"
        )
    elif in_sync == 1:
        yield (
            "min.insync.replicas=1, so losing one broker could lose acknowledged writes: "
            "use 3 copies, and set it to 2"
        )
    if settings.get("unclean.leader.election.enable") == "true":
        yield (
            "unclean.leader.election.enable=true, so an election could lose acknowledged writes: "
            "set it to false"
        )
