"""Subjects to erase, and events that hold their ids in every place that an id can get to."""

from tests.support import events as e

ERASED = ["ada.lovelace@example.org", "Zoë-4471", "8675309", "never-enrolled", "only-invalid"]


def erasure_events():
    ada, zoe, number, never, invalid = ERASED
    return [
        *(e.arrival(each, group="x") for each in (ada, "kept-1", zoe, int(number), "kept-2")),
        e.outcome(ada, 0.5, id=f"{ada}/visit-1"),
        e.outcome(ada, 9, id="order-55531"),
        e.outcome(zoe, "not a number", id="1"),
        e.correction(zoe, "c", 0.25, reason="her daughter rang", cells={zoe: 0.25}),
        e.outcome(never, 1, id="1"),
        e.arrival(invalid, group="nowhere"),
        {"type": "arrival", "user": ada},
        e.outcome("kept-1", 1, id=f"referred-by-{number}"),
        e.correction("kept-2", "c", 0, reason=f"mixed up with {ada.upper()}."),
        e.arrival(ada, group="y"),
        e.arrival(zoe, group=f"not {zoe}"),
        e.exclude(zoe),
        {"type": "include", "subject": zoe, "id": "back"},
        e.withdraw(f"after {zoe}", "c") | {"reason": f"{zoe} had a rash"},
        e.amend("bad", {"name": never}),
        *(e.arrival(f"later-{n}", group="x") for n in range(20)),
        *(e.boundary(n) for n in range(3)),
    ]


def assert_no_trace(stored):
    for text in (*ERASED, "u00eb-4471", "her daughter", "order-55531"):
        assert text.lower().encode() not in stored.lower(), text
