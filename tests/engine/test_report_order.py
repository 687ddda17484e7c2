"""A subject's reports count in the order in which Kafka took them, whatever their partitions."""

from hypothesis import given, settings
from hypothesis import strategies as st

from stream_alloc.engine.items import ReportItem
from stream_alloc.engine.outcomes import OutcomeRecord

KINDS = ["outcome", "outcome", "outcome", "correction", "exclude", "include"]


def final(reports, combine):
    record = OutcomeRecord()
    for report in reports:
        record.add(report, combine)
    return record.value(combine), record.is_excluded


def report(number, kind, partition, time):
    value = None if kind in ("exclude", "include") else 2.0**number
    return ReportItem(number, partition, "s", value, kind, str(number), received=time)


@settings(max_examples=300)
@given(
    st.sampled_from(["sum", "last", "max"]),
    st.lists(st.tuples(st.sampled_from(KINDS), st.integers(0, 2)), max_size=9),
    st.randoms(use_true_random=True),
)
def test_any_interleaving_of_the_partitions_gives_what_one_partition_would(combine, sent, rng):
    reports = [report(n, kind, partition, time=n) for n, (kind, partition) in enumerate(sent)]
    queues = {n: iter([each for each in reports if each.partition == n]) for n in range(3)}
    turns = rng.sample([each.partition for each in reports], len(reports))
    in_order = [report(n, kind, None, None) for n, (kind, _) in enumerate(sent)]
    assert final([next(queues[turn]) for turn in turns], combine) == final(in_order, combine)


def test_within_a_millisecond_a_partition_keeps_its_order_and_otherwise_the_correction_stands():
    correction = report(0, "correction", 0, 5)
    assert final([correction, report(3, "outcome", 0, 5)], "sum") == (9, False)
    assert final([correction, report(3, "outcome", 1, 5)], "sum") == (1, False)
    assert final([report(3, "outcome", 1, 5), correction], "sum") == (1, False)
